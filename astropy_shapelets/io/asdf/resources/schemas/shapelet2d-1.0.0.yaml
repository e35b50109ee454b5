%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astropy-shapelets/schemas/shapelet2d-1.0.0
title: A sum of Cartesian shapelets
description: |
  The sum, over n1 + n2 <= n_max, of c[n1, n2] B_n1(x - x_0; beta) B_n2(y - y_0;
  beta), in the orthonormal Gauss-Hermite basis.

examples:
  - - A lopsided Gaussian with a fixed scale
    - asdf-standard-1.6.0
    - |
      !<asdf://astropy-shapelets/tags/shapelet2d-1.0.0>
        n_max: 1
        x_0: 12.0
        y_0: 14.5
        beta: 2.0
        coefficients: !core/ndarray-1.1.0 [[10.0, 0.0], [1.0, 0.0]]
        fixed: {beta: true}

allOf:
  - $ref: "common-1.0.0#/definitions/model"
  - type: object
    properties:
      n_max:
        description: Highest order.
        $ref: "common-1.0.0#/definitions/order"
      x_0:
        description: x of the centre of the basis.
        $ref: "common-1.0.0#/definitions/parameter"
      y_0:
        description: y of the centre of the basis.
        $ref: "common-1.0.0#/definitions/parameter"
      beta:
        description: Scale of the basis.
        $ref: "common-1.0.0#/definitions/parameter"
      coefficients:
        description: Indexed [n1, n2], after any axes of a model set.
        $ref: "common-1.0.0#/definitions/values"
    required: [n_max, x_0, y_0, beta, coefficients]
...

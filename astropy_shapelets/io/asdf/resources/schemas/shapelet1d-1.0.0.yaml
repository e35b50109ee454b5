%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astropy-shapelets/schemas/shapelet1d-1.0.0
title: A sum of one-dimensional shapelets
description: |
  The sum of c[n] B_n(x - x_0; beta), in the orthonormal Gauss-Hermite basis.

examples:
  - - A line with a blue wing
    - asdf-standard-1.6.0
    - |
      !<asdf://astropy-shapelets/tags/shapelet1d-1.0.0>
        n_max: 3
        x_0: !unit/quantity-1.2.0 {value: 5008.0, unit: !unit/unit-1.0.0 Angstrom}
        beta: !unit/quantity-1.2.0 {value: 3.0, unit: !unit/unit-1.0.0 Angstrom}
        coefficients: !core/ndarray-1.1.0 [10.0, 0.0, 0.0, -0.8]

allOf:
  - $ref: "common-1.0.0#/definitions/model"
  - type: object
    properties:
      n_max:
        description: Highest order.
        $ref: "common-1.0.0#/definitions/order"
      x_0:
        description: Centre of the basis.
        $ref: "common-1.0.0#/definitions/parameter"
      beta:
        description: Scale of the basis.
        $ref: "common-1.0.0#/definitions/parameter"
      coefficients:
        description: Indexed [n], after any axes of a model set.
        $ref: "common-1.0.0#/definitions/values"
    required: [n_max, x_0, beta, coefficients]
...

%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astropy-shapelets/schemas/elliptical_shapelet2d-1.0.0
title: A sum of shapelets in an elliptical basis
description: |
  A shapelet2d with the same coefficients, after an area-preserving shear (g1, g2)
  about its centre.

examples:
  - - An elliptical Gaussian
    - asdf-standard-1.6.0
    - |
      !<asdf://astropy-shapelets/tags/elliptical_shapelet2d-1.0.0>
        n_max: 0
        x_0: 0.0
        y_0: 0.0
        beta: 2.0
        g1: 0.3
        g2: -0.1
        coefficients: !core/ndarray-1.1.0 [[10.0]]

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
      g1:
        description: Shear of the basis along x.
        $ref: "common-1.0.0#/definitions/parameter"
      g2:
        description: Shear of the basis along x = y.
        $ref: "common-1.0.0#/definitions/parameter"
      coefficients:
        description: Indexed [n1, n2], after any axes of a model set.
        $ref: "common-1.0.0#/definitions/values"
    required: [n_max, x_0, y_0, beta, g1, g2, coefficients]
...

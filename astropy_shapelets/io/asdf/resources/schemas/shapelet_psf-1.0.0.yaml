%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astropy-shapelets/schemas/shapelet_psf-1.0.0
title: A PSF made of shapelets at one or more scales
description: |
  The sum of the expansions, divided by its flux. It includes the pixel response.

examples:
  - - A double Gaussian
    - asdf-standard-1.6.0
    - |
      !<asdf://astropy-shapelets/tags/shapelet_psf-1.0.0>
        flux: 1.0
        x_0: 0.0
        y_0: 0.0
        betas: [1.5, 3.5]
        coefficients:
          - !core/ndarray-1.1.0 [[0.16]]
          - !core/ndarray-1.1.0 [[0.012]]

allOf:
  - $ref: "common-1.0.0#/definitions/star"
  - type: object
    properties:
      betas:
        description: The scales, in pixels.
        $ref: "common-1.0.0#/definitions/scales"
      coefficients:
        description: One array for each scale, indexed [n1, n2].
        $ref: "common-1.0.0#/definitions/arrays"
    required: [betas, coefficients]
...

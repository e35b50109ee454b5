%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astropy-shapelets/schemas/varying_shapelet_psf-1.0.0
title: A shapelet PSF that varies across a field
description: |
  Each coefficient is a polynomial with terms 1, u, v, u^2, uv, v^2, ..., where u and
  v run from -1 to 1 across the field. At each position the PSF is divided by its
  flux.

examples:
  - - A Gaussian that is the same everywhere
    - asdf-standard-1.6.0
    - |
      !<asdf://astropy-shapelets/tags/varying_shapelet_psf-1.0.0>
        flux: 1.0
        x_0: 0.0
        y_0: 0.0
        betas: [1.5]
        coefficients:
          - !core/ndarray-1.1.0 [[[0.188]]]
        field_bounds: [-0.5, 2047.5, -0.5, 4095.5]

allOf:
  - $ref: "common-1.0.0#/definitions/star"
  - type: object
    properties:
      betas:
        description: The scales, in pixels.
        $ref: "common-1.0.0#/definitions/scales"
      coefficients:
        description: One array for each scale, indexed [term, n1, n2].
        $ref: "common-1.0.0#/definitions/arrays"
      field_bounds:
        description: x_min, x_max, y_min and y_max, in zero-based pixels.
        type: array
        minItems: 4
        maxItems: 4
        items:
          type: number
      stars:
        description: The stars that were considered, if it was fitted to any.
        anyOf:
          - type: "null"
          - tag: tag:astropy.org:astropy/table/table-1.*
    required: [betas, coefficients, field_bounds]
...

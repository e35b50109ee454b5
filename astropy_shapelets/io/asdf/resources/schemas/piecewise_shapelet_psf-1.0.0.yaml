%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astropy-shapelets/schemas/piecewise_shapelet_psf-1.0.0
title: A shapelet PSF that jumps between regions
description: |
  The image is cut into square cells, and each cell names the smooth PSF that holds
  there. Beyond the last cell, the nearest one holds.

examples:
  - - One region
    - asdf-standard-1.6.0
    - |
      !<asdf://astropy-shapelets/tags/piecewise_shapelet_psf-1.0.0>
        flux: 1.0
        x_0: 0.0
        y_0: 0.0
        pieces:
          - !<asdf://astropy-shapelets/tags/varying_shapelet_psf-1.0.0>
            flux: 1.0
            x_0: 0.0
            y_0: 0.0
            betas: [1.5]
            coefficients:
              - !core/ndarray-1.1.0 [[[0.188]]]
            field_bounds: [-0.5, 2047.5, -0.5, 1023.5]
        cell_size: 1024
        regions: !core/ndarray-1.1.0 [[0, 0]]
        doubtful: !core/ndarray-1.1.0 [[false, true]]

allOf:
  - $ref: "common-1.0.0#/definitions/star"
  - type: object
    properties:
      pieces:
        description: The PSF of each region, in the pixels of the whole image.
        type: array
        minItems: 1
        items:
          tag: asdf://astropy-shapelets/tags/varying_shapelet_psf-1.*
      cell_size:
        description: The side of a cell, in pixels.
        type: integer
        minimum: 1
      regions:
        description: The number of each cell's piece, indexed [y, x].
        $ref: "common-1.0.0#/definitions/array"
      doubtful:
        description: The cells that may belong to another region.
        $ref: "common-1.0.0#/definitions/array"
      stars:
        description: The stars that were considered, if it was fitted to any.
        anyOf:
          - type: "null"
          - tag: tag:astropy.org:astropy/table/table-1.*
    required: [pieces, cell_size, regions, doubtful]
...

%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astropy-shapelets/schemas/gridded_psf-1.0.0
title: A photutils GriddedPSFModel
description: |
  photutils 3.0 has no tag of its own for this model, so estimators that hold one use
  this.

examples:
  - - Four images at the corners of a detector
    - asdf-standard-1.6.0
    - |
      !<asdf://astropy-shapelets/tags/gridded_psf-1.0.0>
        flux: 1.0
        x_0: 0.0
        y_0: 0.0
        data: !core/ndarray-1.1.0
          {source: 0, datatype: float64, byteorder: little, shape: [4, 101, 101]}
        grid_xypos: !core/ndarray-1.1.0 [[0, 0], [1023, 0], [0, 1023], [1023, 1023]]
        oversampling: [4, 4]
        fill_value: 0.0

allOf:
  - $ref: "common-1.0.0#/definitions/star"
  - type: object
    properties:
      data:
        description: The images, indexed [position, y, x].
        $ref: "common-1.0.0#/definitions/array"
      grid_xypos:
        description: x and y of each image on the detector.
        $ref: "common-1.0.0#/definitions/array"
      oversampling:
        description: Samples per pixel, along y and x.
        $ref: "common-1.0.0#/definitions/pair"
      fill_value:
        description: The value beyond the image.
        type: [number, "null"]
    required: [data, grid_xypos, oversampling, fill_value]
...

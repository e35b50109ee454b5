%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astropy-shapelets/schemas/image_psf-1.0.0
title: A photutils ImagePSF
description: |
  photutils 3.0 has no tag of its own for this model, so estimators that hold one use
  this.

examples:
  - - A small image
    - asdf-standard-1.6.0
    - |
      !<asdf://astropy-shapelets/tags/image_psf-1.0.0>
        flux: 1.0
        x_0: 0.0
        y_0: 0.0
        data: !core/ndarray-1.1.0
          [[0, 1, 1, 0], [1, 4, 4, 1], [1, 4, 4, 1], [0, 1, 1, 0]]
        origin: [1.5, 1.5]
        oversampling: [1, 1]
        fill_value: 0.0

allOf:
  - $ref: "common-1.0.0#/definitions/star"
  - type: object
    properties:
      data:
        description: The image, indexed [y, x].
        $ref: "common-1.0.0#/definitions/array"
      origin:
        description: x and y of the star in the image.
        $ref: "common-1.0.0#/definitions/pair"
      oversampling:
        description: Samples per pixel, along y and x.
        $ref: "common-1.0.0#/definitions/pair"
      fill_value:
        description: The value beyond the image.
        type: [number, "null"]
    required: [data, origin, oversampling, fill_value]
...

%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astropy-shapelets/schemas/common-1.1.0
title: Definitions shared by the other schemas
description: |
  Nothing is tagged with this schema. It holds what differs from version 1.0.0.

definitions:
  estimator:
    type: object
    properties:
      psf:
        description: The PSF with its pixel response, as an image or any 2-D model.
      beta:
        $ref: "common-1.0.0#/definitions/estimator/properties/beta"
      n_max:
        $ref: "common-1.0.0#/definitions/estimator/properties/n_max"
      snr_min:
        $ref: "common-1.0.0#/definitions/estimator/properties/snr_min"
      size_min:
        $ref: "common-1.0.0#/definitions/estimator/properties/size_min"
      noise:
        $ref: "common-1.0.0#/definitions/estimator/properties/noise"
      gain:
        $ref: "common-1.0.0#/definitions/estimator/properties/gain"
    required: [psf, beta, n_max, snr_min, noise]
...

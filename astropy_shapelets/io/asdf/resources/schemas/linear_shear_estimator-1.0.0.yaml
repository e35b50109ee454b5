%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astropy-shapelets/schemas/linear_shear_estimator-1.0.0
title: The shear estimator of Refregier & Bacon (2003)
description: |
  Its settings, its PSF, and the sums in bins of magnitude and radius that give its
  weights.

examples:
  - - An untrained estimator
    - asdf-standard-1.6.0
    - |
      !<asdf://astropy-shapelets/tags/linear_shear_estimator-1.0.0>
        psf: !<asdf://astropy-shapelets/tags/shapelet_psf-1.0.0>
          flux: 1.0
          x_0: 0.0
          y_0: 0.0
          betas: [1.5]
          coefficients:
            - !core/ndarray-1.1.0 [[0.188]]
        beta: 2.4
        n_max: 6
        snr_min: 5.0
        size_min: null
        noise: auto
        gain: null
        weights: null
        training: null

allOf:
  - $ref: "common-1.0.0#/definitions/estimator"
  - type: object
    properties:
      weights:
        description: Weights that were given instead of learnt, if any.
        anyOf:
          - type: "null"
          - $ref: "common-1.0.0#/definitions/array"
      training:
        description: Sums over the training sources, or null if there has been no training.
        type: [object, "null"]
        properties:
          n_sources:
            description: The number of sources.
            type: integer
          count:
            description: The weight in each bin.
            $ref: "common-1.0.0#/definitions/array"
          noise:
            description: The noise variance of each mode, over that of the first.
            $ref: "common-1.0.0#/definitions/array"
          response:
            description: The response of each mode, within each bin.
            $ref: "common-1.0.0#/definitions/array"
          scatter:
            description: Products of the modes, within each bin.
            $ref: "common-1.0.0#/definitions/array"
          total_response:
            description: The response, with the galaxies that cross between bins.
            $ref: "common-1.0.0#/definitions/array"
          total_scatter:
            description: Products over bins and modes at once.
            $ref: "common-1.0.0#/definitions/array"
        required: [n_sources, count, noise, response, scatter, total_response, total_scatter]
    required: [training]
...

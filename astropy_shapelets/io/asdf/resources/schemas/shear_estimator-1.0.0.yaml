%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astropy-shapelets/schemas/shear_estimator-1.0.0
title: The calibrated shear estimator
description: |
  Its settings, its PSF, its weights and the sums from which training goes on.

examples:
  - - An untrained estimator
    - asdf-standard-1.6.0
    - |
      !<asdf://astropy-shapelets/tags/shear_estimator-1.0.0>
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
        weights: !core/ndarray-1.1.0
          {source: 0, datatype: float64, byteorder: little, shape: [4, 3, 2, 3]}
        prior: !core/ndarray-1.1.0
          {source: 1, datatype: float64, byteorder: little, shape: [4, 3, 2, 3]}
        training: null

allOf:
  - $ref: "common-1.0.0#/definitions/estimator"
  - type: object
    properties:
      weights:
        description: The weight of each feature, indexed by bin and then by order.
        $ref: "common-1.0.0#/definitions/array"
      prior:
        description: The weights before any training.
        $ref: "common-1.0.0#/definitions/array"
      training:
        description: Sums over the training sources, or null if there has been no training.
        type: [object, "null"]
        properties:
          covariance:
            description: Products of the features.
            $ref: "common-1.0.0#/definitions/array"
          response:
            description: Their response to shear.
            $ref: "common-1.0.0#/definitions/array"
          count:
            description: The number of peaks.
            type: integer
        required: [covariance, response, count]
    required: [weights, prior]
...

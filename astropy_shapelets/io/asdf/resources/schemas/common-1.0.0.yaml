%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astropy-shapelets/schemas/common-1.0.0
title: Definitions shared by the other schemas
description: |
  Nothing is tagged with this schema.

definitions:
  array:
    tag: tag:stsci.edu:asdf/core/ndarray-1.*
  arrays:
    type: array
    minItems: 1
    items:
      $ref: "#/definitions/array"
  values:
    anyOf:
      - $ref: "#/definitions/array"
      - tag: tag:stsci.edu:asdf/unit/quantity-1.*
      - tag: tag:astropy.org:astropy/units/quantity-1.*
  parameter:
    anyOf:
      - type: number
      - $ref: "#/definitions/values"
  order:
    type: integer
    minimum: 0
    maximum: 150
  positive:
    type: number
    minimum: 0
    exclusiveMinimum: true
  scales:
    type: array
    minItems: 1
    items:
      $ref: "#/definitions/positive"
  pair:
    type: array
    minItems: 2
    maxItems: 2
    items:
      type: number

  model:
    allOf:
      - $ref: http://stsci.edu/schemas/asdf/transform/transform-1.4.0
      - type: object
        properties:
          meta:
            type: object
          n_models:
            description: The number of members of a model set.
            type: integer
          model_set_axis:
            type: integer
          covariance:
            description: That of the named parameters; a set has one for each member.
            type: object
            properties:
              names:
                type: array
                items:
                  type: string
              matrix:
                anyOf:
                  - $ref: "#/definitions/array"
                  - $ref: "#/definitions/arrays"
            required: [names, matrix]
            additionalProperties: false

  star:
    description: The parameters of a PSF model, in pixels.
    allOf:
      - $ref: "#/definitions/model"
      - type: object
        properties:
          flux:
            $ref: "#/definitions/parameter"
          x_0:
            $ref: "#/definitions/parameter"
          y_0:
            $ref: "#/definitions/parameter"
        required: [flux, x_0, y_0]

  estimator:
    type: object
    properties:
      psf:
        description: The PSF with its pixel response, as a model or an image.
        anyOf:
          - $ref: "#/definitions/array"
          - tag: asdf://astropy-shapelets/tags/shapelet_psf-1.*
          - tag: asdf://astropy-shapelets/tags/varying_shapelet_psf-1.*
          - tag: asdf://astropy-shapelets/tags/shapelet2d-1.*
          - tag: asdf://astropy-shapelets/tags/image_psf-1.*
          - tag: asdf://astropy-shapelets/tags/gridded_psf-1.*
      beta:
        description: Scale of the basis, in pixels.
        $ref: "#/definitions/positive"
      n_max:
        $ref: "#/definitions/order"
      snr_min:
        description: The signal-to-noise ratio at which the weight starts to rise.
        $ref: "#/definitions/positive"
      size_min:
        description: The size at which the weight starts to rise.
        type: [number, "null"]
      noise:
        description: How the noise is found, or its autocorrelation.
        anyOf:
          - enum: [auto, white]
          - $ref: "#/definitions/array"
      gain:
        description: Electrons per unit of the data.
        type: [number, "null"]
    required: [psf, beta, n_max, snr_min, noise]
...

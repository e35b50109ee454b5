%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astropy-shapelets/schemas/model-1.1.0
title: What format 1.1.0 adds to models
description: |
  Nothing is tagged with this schema.

definitions:
  packed:
    type: object
    properties:
      packed_covariance:
        description: |
          In place of covariance. The lower triangle is read row by row. One bit for
          each of its terms, most significant first, tells whether it is among the
          values; if not, it is zero.
        type: object
        properties:
          names:
            type: array
            items:
              type: string
          kept:
            $ref: "common-1.0.0#/definitions/array"
          values:
            $ref: "common-1.0.0#/definitions/array"
        required: [names, kept, values]
        additionalProperties: false

  zero_point:
    type: object
    properties:
      normalize:
        description: If false, a star's values are not divided by its coefficients' flux.
        type: boolean
...

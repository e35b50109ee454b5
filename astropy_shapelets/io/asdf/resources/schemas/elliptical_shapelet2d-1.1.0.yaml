%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astropy-shapelets/schemas/elliptical_shapelet2d-1.1.0
title: A sum of shapelets in an elliptical basis
description: |
  As version 1.0.0, but a large covariance may be packed.

allOf:
  - $ref: "elliptical_shapelet2d-1.0.0"
  - $ref: "model-1.1.0#/definitions/packed"
...

%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astropy-shapelets/schemas/shapelet2d-1.1.0
title: A sum of Cartesian shapelets
description: |
  As version 1.0.0, but a large covariance may be packed.

allOf:
  - $ref: "shapelet2d-1.0.0"
  - $ref: "model-1.1.0#/definitions/packed"
...

%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astropy-shapelets/schemas/shapelet_psf-1.1.0
title: A PSF made of shapelets at one or more scales
description: |
  As version 1.0.0, but it may keep the zero point of an ePSF.

allOf:
  - $ref: "shapelet_psf-1.0.0"
  - $ref: "model-1.1.0#/definitions/zero_point"
...

%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astropy-shapelets/schemas/varying_shapelet_psf-1.1.0
title: A shapelet PSF that varies across a field
description: |
  As version 1.0.0, but it may keep the zero point of an ePSF.

allOf:
  - $ref: "varying_shapelet_psf-1.0.0"
  - $ref: "model-1.1.0#/definitions/zero_point"
...

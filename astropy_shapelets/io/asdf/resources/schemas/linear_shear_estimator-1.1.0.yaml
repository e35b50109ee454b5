%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astropy-shapelets/schemas/linear_shear_estimator-1.1.0
title: The shear estimator of Refregier & Bacon (2003)
description: |
  As version 1.0.0, but its PSF may be any model.

allOf:
  - $ref: "common-1.1.0#/definitions/estimator"
  - $ref: "linear_shear_estimator-1.0.0#/allOf/1"
...

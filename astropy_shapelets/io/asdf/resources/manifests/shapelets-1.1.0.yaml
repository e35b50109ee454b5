%YAML 1.1
---
id: asdf://astropy-shapelets/manifests/shapelets-1.1.0
extension_uri: asdf://astropy-shapelets/extensions/shapelets-1.1.0
title: astropy_shapelets 1.1.0
description: Shapelet models, PSFs, shear estimators and shear catalogues.
tags:
  - tag_uri: asdf://astropy-shapelets/tags/shapelet1d-1.0.0
    schema_uri: asdf://astropy-shapelets/schemas/shapelet1d-1.0.0
    title: A sum of one-dimensional shapelets
  - tag_uri: asdf://astropy-shapelets/tags/shapelet2d-1.1.0
    schema_uri: asdf://astropy-shapelets/schemas/shapelet2d-1.1.0
    title: A sum of Cartesian shapelets
  - tag_uri: asdf://astropy-shapelets/tags/elliptical_shapelet2d-1.1.0
    schema_uri: asdf://astropy-shapelets/schemas/elliptical_shapelet2d-1.1.0
    title: A sum of shapelets in an elliptical basis
  - tag_uri: asdf://astropy-shapelets/tags/shapelet_psf-1.1.0
    schema_uri: asdf://astropy-shapelets/schemas/shapelet_psf-1.1.0
    title: A PSF made of shapelets at one or more scales
  - tag_uri: asdf://astropy-shapelets/tags/varying_shapelet_psf-1.1.0
    schema_uri: asdf://astropy-shapelets/schemas/varying_shapelet_psf-1.1.0
    title: A shapelet PSF that varies across a field
  - tag_uri: asdf://astropy-shapelets/tags/piecewise_shapelet_psf-1.0.0
    schema_uri: asdf://astropy-shapelets/schemas/piecewise_shapelet_psf-1.0.0
    title: A shapelet PSF that jumps between regions
  - tag_uri: asdf://astropy-shapelets/tags/image_psf-1.0.0
    schema_uri: asdf://astropy-shapelets/schemas/image_psf-1.0.0
    title: A photutils ImagePSF
  - tag_uri: asdf://astropy-shapelets/tags/gridded_psf-1.0.0
    schema_uri: asdf://astropy-shapelets/schemas/gridded_psf-1.0.0
    title: A photutils GriddedPSFModel
  - tag_uri: asdf://astropy-shapelets/tags/shear_estimator-1.1.0
    schema_uri: asdf://astropy-shapelets/schemas/shear_estimator-1.1.0
    title: The calibrated shear estimator
  - tag_uri: asdf://astropy-shapelets/tags/linear_shear_estimator-1.1.0
    schema_uri: asdf://astropy-shapelets/schemas/linear_shear_estimator-1.1.0
    title: The shear estimator of Refregier & Bacon (2003)
  - tag_uri: asdf://astropy-shapelets/tags/shear_table-1.0.0
    schema_uri: asdf://astropy-shapelets/schemas/shear_table-1.0.0
    title: A shear catalogue
  - tag_uri: asdf://astropy-shapelets/tags/nfw_lens-1.0.0
    schema_uri: asdf://astropy-shapelets/schemas/nfw_lens-1.0.0
    title: A spherical NFW halo as a lens
...

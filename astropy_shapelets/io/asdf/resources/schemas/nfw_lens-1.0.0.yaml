%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astropy-shapelets/schemas/nfw_lens-1.0.0
title: A spherical NFW halo as a lens
description: |
  The shear, convergence or surface density of a Navarro-Frenk-White halo, as a function
  of the distance from its centre.

examples:
  - - A cluster in front of sources at one redshift
    - asdf-standard-1.6.0
    - |
      !<asdf://astropy-shapelets/tags/nfw_lens-1.0.0>
        mass: !unit/quantity-1.2.0 {value: 1.0e+15, unit: !unit/unit-1.0.0 solMass}
        concentration: 4.0
        z_lens: 0.3
        z_source: 1.0
        output: reduced_shear
        cosmology: {class: FlatLambdaCDM, H0: 70.0, Om0: 0.3}

allOf:
  - $ref: "common-1.0.0#/definitions/model"
  - type: object
    properties:
      mass:
        description: Within the sphere of 200 times the critical density at the lens.
        $ref: "common-1.0.0#/definitions/parameter"
      concentration:
        description: That sphere's radius over the scale radius.
        $ref: "common-1.0.0#/definitions/parameter"
      z_lens:
        description: The halo's redshift.
        type: number
        minimum: 0
      z_source:
        description: The sources' redshift, or redshifts with the weight of each.
        anyOf:
          - type: number
          - type: object
            properties:
              z: {$ref: "common-1.0.0#/definitions/values"}
              weight: {$ref: "common-1.0.0#/definitions/values"}
            required: [z, weight]
      output:
        description: What the model returns.
        enum: [reduced_shear, shear, convergence, surface_density, excess_surface_density]
      cosmology:
        description: The name of one of astropy's cosmology classes, and its arguments.
        type: object
        properties:
          class: {type: string}
        required: [class]
    required: [mass, concentration, z_lens, output, cosmology]
...

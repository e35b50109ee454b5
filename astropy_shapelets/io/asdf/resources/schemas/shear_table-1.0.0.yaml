%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astropy-shapelets/schemas/shear_table-1.0.0
title: A shear catalogue
description: |
  One row for each source. The weights are already in e and r, so a weak shear is
  sum(e1) / sum(r11) over any region.

examples:
  - - One galaxy
    - asdf-standard-1.6.0
    - |
      !<asdf://astropy-shapelets/tags/shear_table-1.0.0>
        colnames: [label, x, y, snr, e1, e2, r11, r12, r21, r22, flags]
        columns:
          label: !core/ndarray-1.1.0 [1]
          x: !core/ndarray-1.1.0 [20.3]
          y: !core/ndarray-1.1.0 [41.8]
          snr: !core/ndarray-1.1.0 [25.0]
          e1: !core/ndarray-1.1.0 [0.12]
          e2: !core/ndarray-1.1.0 [-0.05]
          r11: !core/ndarray-1.1.0 [1.1]
          r12: !core/ndarray-1.1.0 [0.0]
          r21: !core/ndarray-1.1.0 [0.0]
          r22: !core/ndarray-1.1.0 [1.2]
          flags: !core/ndarray-1.1.0 [0]
        meta: {frame: pixel, method: calibrated}

type: object
properties:
  colnames:
    description: The order of the columns.
    type: array
    items:
      type: string
  columns:
    description: Each column by name. There may be more than these.
    type: object
    properties:
      label:
        description: The source's label in its catalogue.
      x:
        description: Zero-based position, in pixels.
      y:
        description: Zero-based position, in pixels.
      ra:
        description: ICRS position, if there was a WCS.
      dec:
        description: ICRS position, if there was a WCS.
      snr:
        description: Signal-to-noise ratio.
      e1:
        description: Weighted ellipticity.
      e2:
        description: Weighted ellipticity.
      r11:
        description: Response of e1 to g1.
      r12:
        description: Response of e1 to g2.
      r21:
        description: Response of e2 to g1.
      r22:
        description: Response of e2 to g2.
      flags:
        description: The bits of ShearFlag.
    additionalProperties: true
    required: [label, x, y, snr, e1, e2, r11, r12, r21, r22, flags]
  meta:
    description: The settings and inputs of the measurement.
    type: object
    properties:
      frame:
        description: The axes of e and r. Sky axes have north up and east left.
        type: string
      method:
        description: The estimator.
        type: string
required: [colnames, columns, meta]
additionalProperties: false
...

"""How much measuring the sky changes the shear, against knowing it exactly.

Each field is sheared both ways under the same noise, and goes through the whole
pipeline twice, with the PSF from its stars. Errors are from the scatter of the fields.
"""

import argparse

import numpy as np

from astropy_shapelets import measure_image, simulate_field

SHEAR = 0.05


def compare(seed, side):
    """Return the change in the shear's calibration, and the weight left outside."""
    y, x = np.indices((side, side)) / side
    sky = 1000 + 30 * x - 20 * y + 40 * (x - 0.5) * (y - 0.3)
    measured, known, outside = [], [], []
    for sign in (1, -1):
        field = simulate_field((side, side), seed=seed, shear=(sign * SHEAR, 0))
        result = measure_image(field.data + sky)
        measured.append(sign * result.shear.g1)
        outside.append(result.catalog.meta["outside_share"])
        known.append(sign * measure_image(field.data, background_box=None).shear.g1)
    return (np.mean(measured) - np.mean(known)) / SHEAR, max(outside)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fields", type=int, default=8)
    parser.add_argument("--side", type=int, default=1536)
    options = parser.parse_args()
    change, outside = np.transpose(
        [compare(seed, options.side) for seed in range(options.fields)]
    )
    error = change.std(ddof=1) / np.sqrt(len(change))
    print(f"change in m: {change.mean():+.4f} +- {error:.4f}")
    print(f"largest share of the weight outside the catalogue: {outside.max():.1e}")


if __name__ == "__main__":
    main()

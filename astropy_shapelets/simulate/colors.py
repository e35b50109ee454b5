"""Rough colours of galaxies and stars, which need no data file."""

import numpy as np
from numpy.typing import ArrayLike

#: The edges in nanometres of box-shaped filters like those of optical surveys.
BANDS = {
    "u": (330, 400),
    "g": (400, 550),
    "r": (550, 690),
    "i": (690, 820),
    "z": (820, 920),
    "y": (920, 1050),
}
# Sketches of two spectra: rest wavelength in nanometres, and the AB magnitudes there of
# a starburst and of an old elliptical. They have the Lyman and 400 nm breaks, which is
# what colour cuts and photometric redshifts work from.
_WAVELENGTH, _BLUE, _RED = np.transpose(
    [
        (88, 8.0, 14.0),
        (94, 2.2, 8.0),
        (122, 1.3, 7.0),
        (150, 1.1, 6.0),
        (230, 1.0, 5.2),
        (280, 0.9, 3.7),
        (330, 0.85, 2.5),
        (385, 0.55, 1.95),
        (410, 0.3, 1.15),
        (480, 0.2, 0.7),
        (550, 0.1, 0.3),
        (750, 0.0, -0.3),
        (1100, 0.0, -0.75),
    ]
)
# Wavelengths at which each band is sampled: enough to cross a break smoothly.
_SAMPLES = np.array([np.linspace(*edges, 15) for edges in BANDS.values()])
# Planck's constant times the speed of light over Boltzmann's, in nanometre kelvins.
_SECOND_RADIATION_CONSTANT = 1.438777e7


def galaxy_colors(redshift: ArrayLike, redness: ArrayLike) -> np.ndarray:
    """Return magnitudes less that in i, with the bands along a new last axis.

    ``redness`` runs from 0 for a starburst to 1 for an old elliptical.
    """
    rest = _SAMPLES / (1 + np.asarray(redshift, float)[..., None, None])
    blue, red = (np.interp(rest, _WAVELENGTH, mag) for mag in (_BLUE, _RED))
    mag = blue + np.asarray(redness, float)[..., None, None] * (red - blue)
    return _colors(10 ** (-0.4 * mag))


def star_colors(temperature: ArrayLike) -> np.ndarray:
    """Return the same for black bodies, given their temperatures in kelvins."""
    product = _SAMPLES * np.asarray(temperature, float)[..., None, None]
    return _colors(_SAMPLES**-3 / np.expm1(_SECOND_RADIATION_CONSTANT / product))


def _colors(flux_density: np.ndarray) -> np.ndarray:
    mag = -2.5 * np.log10(flux_density.mean(-1))
    return mag - mag[..., [list(BANDS).index("i")]]

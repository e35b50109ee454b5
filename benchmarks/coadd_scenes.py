"""Crowded CatSim fields under a PSF that jumps. Lengths are pixels, light electrons.

The sky is drawn once through a narrow Gaussian. Each part's PSF is then applied to the
whole sky by an FFT, and the parts are joined pixel by pixel, as a coadd's are.
"""

import os
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import galsim
import numpy as np
from astropy.table import Table
from scipy import fft

SIDE, MARGIN, SCALE, SIGMA = 1024, 64, 0.2, 32.0
SHEAR = 0.1
# To i = 27, as in the whole of CatSim, and stars from 18 to 23.5; per square arcminute.
GALAXY_DENSITY, STAR_DENSITY = 165, 8
ZERO_POINT = 33.0
# Wide enough not to alias where the estimator looks, and narrower than any seeing.
NARROW = 1.1
WIDE = SIDE + 2 * MARGIN
CACHE = Path(tempfile.gettempdir()) / "astropy-shapelets-catsim"
ACCURACY = galsim.GSParams(minimum_fft_size=16, folding_threshold=0.02)


class Seeing(NamedTuple):
    """A Moffat PSF of index 2.5, with the pixel."""

    fwhm: float = 3.5
    g1: float = 0.02
    g2: float = -0.015

    def profile(self):
        return galsim.Moffat(2.5, fwhm=self.fwhm).shear(g1=self.g1, g2=self.g2)

    def image(self):
        return self.profile().drawImage(nx=101, ny=101, scale=1, dtype=float).array

    def apply(self, sky):
        kx, ky = 2 * np.pi * fft.rfftfreq(WIDE), 2 * np.pi * fft.fftfreq(WIDE)[:, None]
        (a, b), (c, d) = galsim.Shear(g1=self.g1, g2=self.g2).getMatrix()
        x = (
            np.hypot(a * kx + c * ky, b * kx + d * ky)
            * self.profile().original.scale_radius
        )
        ratio = (1 + x) * np.exp(NARROW**2 * (kx**2 + ky**2) / 2 - x)
        ratio *= np.sinc(kx / 2 / np.pi) * np.sinc(ky / 2 / np.pi)
        return fft.irfft2(fft.rfft2(sky) * ratio)[MARGIN:-MARGIN, MARGIN:-MARGIN]


@cache
def _catsim():
    table = Table.read(
        Path(os.environ["ASTROPY_SHAPELETS_DATA"]) / "catsim_10k/small_cat.fits"
    )
    return np.array(table[table["i_ab"] > 18])


@cache
def _unit_profiles():
    bulge = galsim.Sersic(4, half_light_radius=1, trunc=6, gsparams=ACCURACY)
    return galsim.Exponential(half_light_radius=1, gsparams=ACCURACY), bulge


def _add(image, profile, x, y, reach):
    size = 2 * int(min(reach, 150)) + 2
    stamp = profile.drawImage(
        nx=size, ny=size, scale=1, center=(x + 1, y + 1), method="no_pixel"
    )
    both = stamp.bounds & image.bounds
    if both.isDefined():
        image[both] += stamp[both]


def galaxies(seed, g1, in_place=None):
    """Return the sky's galaxies, with their shapes and their positions sheared.

    Given ``in_place``, each stays where it is, and is first turned by so many degrees.
    """
    path = CACHE / f"{seed}_{g1:+.3f}{'' if in_place is None else f'_{in_place}'}.npy"
    if path.exists():
        return np.load(path)
    rng, image = np.random.default_rng([seed, 1]), galsim.ImageF(WIDE, WIDE)
    span = 1.12 * WIDE
    rows = rng.choice(_catsim(), rng.poisson(GALAXY_DENSITY * (span * SCALE / 60) ** 2))
    lens = galsim.Shear(g1=g1)
    places = rng.uniform(-span / 2, span / 2, (len(rows), 2))
    if in_place is None:
        places = places @ lens.getMatrix()
    blur = galsim.Gaussian(sigma=NARROW, gsparams=ACCURACY)
    for row, place, turn in zip(
        rows, places, rng.uniform(0, 180, len(rows)), strict=True
    ):
        flux = 10 ** (0.4 * (ZERO_POINT - row["i_ab"]))
        total = row["fluxnorm_disk"] + row["fluxnorm_bulge"]
        for unit, name in zip(_unit_profiles(), ("disk", "bulge"), strict=True):
            a, b = (float(row[f"{axis}_{name[0]}"]) / SCALE for axis in "ab")
            if row[f"fluxnorm_{name}"] > 0 and b > 0 and np.abs(place).max() < WIDE / 2:
                angle = (turn + (in_place or 0) + row[f"pa_{name}"]) * galsim.degrees
                part = (
                    unit.dilate(np.sqrt(a * b)).shear(q=b / a, beta=angle).shear(lens)
                )
                part = part * float(flux * (row[f"fluxnorm_{name}"] / total))
                _add(image, galsim.Convolve(part, blur), *place + WIDE / 2, 7 * a + 6)
    CACHE.mkdir(exist_ok=True)
    np.save(path, image.array)
    return image.array


def stars(rng):
    image = galsim.ImageF(WIDE, WIDE)
    for _ in range(rng.poisson(STAR_DENSITY * (WIDE * SCALE / 60) ** 2)):
        flux = 10 ** (0.4 * (ZERO_POINT - rng.uniform(18, 23.5)))
        _add(
            image, galsim.Gaussian(sigma=NARROW, flux=flux), *rng.uniform(0, WIDE, 2), 8
        )
    return image.array


def skies(number, count, in_place=None):
    """Return one field under +SHEAR and -SHEAR, before any PSF.

    Of ``count`` sets of galaxies each serves again, mirrored, among new stars.
    """
    points = stars(np.random.default_rng([number, 2]))
    flips = [axis for axis in (0, 1) if number // count >> axis & 1]
    return [
        np.flip(galaxies(number % count, g, in_place), flips) + points
        for g in (SHEAR, -SHEAR)
    ]


def slanting_seam(rng):
    """Return a test of the smaller side of a line: 25 to 40% of the field."""
    angle = rng.uniform(0, 2 * np.pi)

    def along(x, y):
        return x * np.cos(angle) + y * np.sin(angle)

    edge = np.quantile(along(*np.mgrid[:SIDE:8, :SIDE:8]), rng.uniform(0.25, 0.4))
    return lambda x, y: along(x, y) < edge


def round_patch(rng):
    """Return a test of the inside of a disc that holds a fifth of the field."""
    x0, y0 = rng.uniform(0.3, 0.7, 2) * SIDE
    return lambda x, y: np.hypot(x - x0, y - y0) < 0.25 * SIDE


def other_seeing(rng):
    """Return seeing 12% better or worse than usual, with 0.08 more ellipticity."""
    usual, angle = Seeing(), rng.uniform(0, 2 * np.pi)
    fwhm = usual.fwhm * 1.12 ** rng.choice([-1, 1])
    return Seeing(
        fwhm, usual.g1 + 0.08 * np.cos(angle), usual.g2 + 0.08 * np.sin(angle)
    )

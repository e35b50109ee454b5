"""The pixels that are far below the sky, or sharper than some PSF would allow."""

from typing import NamedTuple

import numpy as np

from ..overview import median_of_known
from ..patch import Patch
from .sharpness import (
    CENTRE,
    DX,
    DY,
    NEIGHBOURS,
    REACH,
    RING,
    STEPS,
    UNKNOWN,
    rough_width,
    round_width,
    widest_psf,
)

# A hit is narrower than this share of the PSF. That spares the stars if the PSF is 10%
# too wide and the seeing 12% better across a seam, with something in hand.
_TOLERANCE = 0.75
# It is also surely narrower than this share, which spares faint stars that look sharp.
_SURE = 0.95
# Fewer sharp pixels than this are no population, and the faint ones can do no harm.
_MANY = 20
#: In pixels: no telescope's stars are sharper, so this serves until the PSF is known.
SHARPEST_PSF = 0.9
# In sigma. A fainter pixel could pass no test, nor one that stands out by less.
_LEAST_HEIGHT, _LEAST_EXCESS = 4.0, 3.0
# In sigma. Noise goes this far down in one pixel of fifty million.
_COLD = 5.5
# Light has no dip as deep as this share of its eight neighbours.
_DIP = 0.4
# In sigma: the peak and the neighbours that give a width good to about a tenth.
_BRIGHT_PEAK, _BRIGHT_NEIGHBOUR = 30.0, 3.0
# No lobe of a resampling kernel is deeper than this share of the peak.
_DEEPEST_LOBE = 0.25
# A pixel beside one this much brighter may be on a diffraction ring, which is sharper
# than the PSF's core by up to the second factor.
_RING_CONTRAST, _RING_SHARPNESS = 3.0, 1.6
# Stamps of blank sky that give its covariance to 3%, and the fewest worth using.
_SKY_STAMPS, _FEWEST_STAMPS = 2000, 200

_CORNERS = np.hypot(DX, DY) > 3.5


class Suspects(NamedTuple):
    """Pixels that stand out, kept so that any PSF can judge them without the image.

    ``limit`` is the widest PSF that could have drawn each, and zero if it is cold;
    ``probable`` and ``likely`` allow less for noise. ``width`` is its `rough_width`.
    The bright peaks among them have a ``peak_width``, their `round_width`, and
    ``wings``, the light four pixels away over their ``height``; the others have NaN.
    """

    x: np.ndarray
    y: np.ndarray
    limit: np.ndarray
    probable: np.ndarray
    likely: np.ndarray
    width: np.ndarray
    peak_width: np.ndarray
    height: np.ndarray
    wings: np.ndarray

    def narrower_than(self, width: float) -> "Suspects":
        """Return those that are surely narrower than a FWHM, or cold."""
        return self.take(self.limit < width)

    def sharper_than_stars(self, width: float) -> "Suspects":
        """Return the pixels of hits, given the stars' FWHM.

        A faint hit cannot be proved so much narrower than the stars as a bright one,
        yet does the most harm. It need only be surely narrower, and likely far so.
        """
        narrow = self.likely < _TOLERANCE * width
        sure, probable = (
            narrow & (x < _SURE * width) for x in (self.limit, self.probable)
        )
        # Where the sure ones are the greater part, the rest are mostly hits too.
        many = np.sum(sure & (self.limit > 0)) > np.sum(probable & ~sure) + _MANY
        return self.take(probable if many else sure)

    def take(self, rows: np.ndarray) -> "Suspects":
        """Return some of the pixels."""
        return Suspects(*(column[rows] for column in self))


def find_suspects(patch: Patch) -> Suspects:
    """Return the pixels of a tile that are cold, or too sharp for some PSF."""
    significance, outstanding = patch.significance(), np.zeros(patch.data.shape, bool)
    outstanding[patch.inner] = np.abs(significance[patch.inner]) > _LEAST_HEIGHT
    index = np.flatnonzero(outstanding)
    height = significance.ravel()[index]
    cold = _find_cold(patch, index[height < -_COLD], index[height > 0])
    index = _on_ridges(patch, index[height > 0], height[height > 0])

    stamps, core_noise = _cut_stamps(patch, index, cold)
    limits = widest_psf(stamps, core_noise, _sky_covariance(significance, patch.bad))
    brightest = np.where(stamps < UNKNOWN, stamps, 0).max(axis=1)
    outshone = brightest > _RING_CONTRAST * stamps[:, CENTRE]
    limits[:, outshone & (limits[0] > SHARPEST_PSF)] *= _RING_SHARPNESS
    keep = limits[1] < np.inf
    columns = np.array([*limits[:, keep], *_describe(stamps[keep])], np.float32)
    x, y = np.array(patch.position(np.r_[index[keep], cold]), np.int32)
    return Suspects(x, y, *np.pad(columns, [(0, 0), (0, len(cold))]))


def _on_ridges(patch: Patch, index: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Return those of some high pixels that are a clear maximum in any direction."""
    flat, width = patch.data.ravel(), patch.data.shape[1]
    value, ridge = flat[index], np.zeros(len(index), bool)
    highest = value - _LEAST_EXCESS * value / height
    for step in (dx + width * dy for dx, dy in STEPS):
        top = (value >= flat[index + step]) & (value >= flat[index - step])
        ridge |= top & (flat[index + 2 * step] + flat[index - 2 * step] < 2 * highest)
    return index[ridge]


def _cut_stamps(
    patch: Patch, index: np.ndarray, cold: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the stamps and the centres' noise, as `widest_psf` takes them."""
    around = index[:, None] + DX + patch.data.shape[1] * DY
    stamps, core_noise = patch.data.ravel()[around], np.ones(len(index))
    if patch.error is not None:
        # An error map may hold the hit's own photon noise, which its surround lacks.
        noise = _noise_around(patch, index)
        core_noise = np.maximum(patch.error.ravel()[index] / noise, 1)
        stamps /= noise[:, None]
    # A dead pixel would make the light beside it look sharp, but a shallow one may be
    # a lobe of a resampled hit.
    dead = np.isin(around, cold, kind="table")
    dead &= ~((stamps < 0) & (stamps > -_DEEPEST_LOBE * stamps[:, CENTRE, None]))
    stamps[dead | patch.bad.ravel()[around]] = UNKNOWN
    return stamps, core_noise


def _describe(stamps: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the ``width``, ``peak_width``, ``height`` and ``wings`` of `Suspects`."""
    height, peak = stamps[:, CENTRE], round_width(stamps, _BRIGHT_NEIGHBOUR)
    peak[height < _BRIGHT_PEAK] = np.nan
    # The ripples of a resampling kernel are no wings.
    rippled = stamps.min(axis=1) < -_LEAST_HEIGHT
    wings = np.where(rippled, 0, np.median(stamps[:, _CORNERS], axis=1) / height)
    wings[height < np.maximum(_BRIGHT_PEAK, stamps[:, NEIGHBOURS].max(axis=1))] = np.nan
    return rough_width(stamps), peak, height, wings


def _noise_around(patch: Patch, index: np.ndarray) -> np.ndarray:
    """Return the usual error near some pixels; a resampled map is low at odd ones."""
    if patch.error is None:
        return np.ones(len(index), np.float32)
    ring = index[:, None] + (DX + patch.data.shape[1] * DY)[RING]
    error = np.where(patch.bad.ravel()[ring], np.nan, patch.error.ravel()[ring])
    return np.nan_to_num(median_of_known(error), nan=1.0)


def _find_cold(patch: Patch, low: np.ndarray, lit: np.ndarray) -> np.ndarray:
    """Return the ``low`` pixels that are no wide hollow, and dips by the ``lit``."""
    flat, offsets = patch.data.ravel(), DX + patch.data.shape[1] * DY

    def depth(index: np.ndarray, level: np.ndarray) -> np.ndarray:
        error = 1 if patch.error is None else patch.error.ravel()[index]
        return (level - flat[index]) / error

    # A sky that was put too high is below zero too, but so is all that is near it.
    # Most of a wide hollow is ruled out by a few pixels, which bounds the memory.
    rim = [flat[low + step] for step in offsets[:: 2 * REACH]]
    low = low[depth(low, np.max(rim, axis=0)) > _COLD / 2]
    level = np.sort(flat[low[:, None] + offsets], axis=1)[:, 3 * len(DX) // 4]
    low = low[depth(low, np.minimum(level, 0)) > _COLD]
    low = low[flat[low] < -_COLD * _noise_around(patch, low)]
    dips = lit[depth(lit + 1, _DIP * flat[lit]) > _COLD] + 1
    dips = dips[~patch.bad.ravel()[dips]]
    least = flat[dips[:, None] + offsets[NEIGHBOURS]].min(axis=1)
    return np.union1d(low, dips[(least > 0) & (depth(dips, _DIP * least) > _COLD)])


def _sky_covariance(significance: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """Return the covariance of stamps of sky, with no less variance than the error."""
    ny, nx = significance.shape
    step = max(int(np.sqrt(ny * nx / _SKY_STAMPS)), 1) | 1
    rows, columns = (np.arange(REACH, n - REACH, step) for n in (ny, nx))
    around = (rows[:, None] * nx + columns).reshape(-1, 1) + DX + nx * DY
    stamps = significance.ravel()[around[~bad.ravel()[around].any(axis=1)]]
    if len(stamps) < _FEWEST_STAMPS:
        return np.eye(len(DX))
    extreme = np.abs(stamps).max(axis=1)
    # On blank sky the largest of a stamp is seldom half as large again as is usual.
    sky = stamps[extreme <= 1.5 * np.quantile(extreme, 0.4)]
    covariance = sky.T @ sky / len(sky)
    return covariance + max(1 - covariance.diagonal().mean(), 0) * np.eye(len(DX))

"""The glare of bright stars: which have any, and how far their halos reach."""

from typing import NamedTuple

import numpy as np

from ...exposure import Exposure
from ..overview import Overview
from ..reasons import Band, MaskReason
from .cores import examine_core
from .ridges import Ridges
from .spikes import (
    FARTHEST,
    POINTS,
    Rays,
    complete_spikes,
    find_spikes,
    mask_spike,
    may_have_spikes,
)

# In the pixels' sigma: the least mean of a bin, on a star that could have any glare.
_BRIGHT = 50.0
# A halo is masked down to this height, in the pixels' sigma, if it is then wider than
# this many FWHM. A smaller one is part of the PSF, and outshines what lies in it.
_HALO_HEIGHT, _LEAST_HALO = 0.4, 10.0
# Around a halo, the upper tercile of the light is under this many times the lower.
_EVEN = 1.8
# Spikes are sought from this many FWHM outwards.
_FIRST_POINT = 4.0


class _Star(NamedTuple):
    """A star's centre, its halo's radius and the ends of its spikes, in bins."""

    centre: complex
    radius: float
    rays: Rays
    ends: list[complex]


def find_glare(exposure: Exposure, overview: Overview, fwhm: float) -> list[Band]:
    """Return the masks of the halos and of the spikes, given the PSF's FWHM.

    They depend on the star alone, and never on a galaxy's outline.
    """
    # Errors that hold the stars' photon noise would flatten them, so none is used.
    good = (overview.weight > 0) * np.float32(overview.side**2)
    ridges = Ridges.of(overview._replace(weight=good))
    unit, least = _unit(ridges, fwhm), _LEAST_HALO * fwhm / ridges.side
    peaks = _bright_peaks(ridges)
    doubtful = may_have_spikes(ridges, peaks, unit, _FIRST_POINT * unit)
    doubtful |= _has_halo(ridges, peaks, least)
    stars: list[_Star] = []
    for peak in peaks[doubtful]:
        if all(abs(peak - star.centre) > star.radius for star in stars):
            stars += _examine(exposure, ridges, peak, fwhm)
    # All the stars have their spikes in the same directions, most often in crosses. So
    # one that galaxies lie on is taken on the word of the others.
    known = np.angle([end - star.centre for star in stars for end in star.ends])
    likely = np.add.outer(np.arange(4) * np.pi / 2, known).ravel()
    bands = []
    for star in stars:
        x, y = ridges.to_pixels(star.centre)
        bands.append(Band(x, y, x, y, star.radius * ridges.side, MaskReason.HALO))
        ends = complete_spikes(ridges, star.rays, star.ends, likely)
        bands += [mask_spike(ridges, star.rays, end) for end in ends]
    return bands


def _examine(
    exposure: Exposure, ridges: Ridges, peak: complex, fwhm: float
) -> list[_Star]:
    """Return the star at a peak, if it is one and has any glare."""
    x, y, core, starlike = examine_core(exposure, *ridges.to_pixels(peak), fwhm)
    centre, unit = (
        complex(ridges.to_bins(np.array(x), np.array(y))),
        _unit(ridges, fwhm),
    )
    inner = max(_FIRST_POINT * unit, 2 * core / ridges.side)
    radius = _halo_radius(ridges, centre, inner)
    least = max(_LEAST_HALO * fwhm / ridges.side, 1.5 * inner)
    wide = _has_halo(ridges, np.array([centre]), least)[0]
    if not (starlike or wide):
        return []
    # Deep in a halo the spikes have too little contrast.
    rays = Rays(centre, unit, max(inner, radius - POINTS * unit / 2))
    # A pipeline may have painted over a core, but no galaxy has three spikes.
    ends = find_spikes(ridges, rays, fewest=1 if starlike else 3)
    if ends or (starlike and wide):
        return [_Star(centre, radius, rays, ends)]
    return []


def _unit(ridges: Ridges, fwhm: float) -> float:
    """Return, in bins, the width of the thinnest thing that can be seen."""
    return max(fwhm / ridges.side, 1.0)


def _bright_peaks(ridges: Ridges) -> np.ndarray:
    """Return the bright maxima, highest first; a masked core has some on its rim."""
    image = np.pad(np.nan_to_num(ridges.image), 1)
    y, x = np.nonzero(image > _BRIGHT / ridges.scatter)
    dy, dx = np.indices((3, 3)).reshape(2, -1, 1) - 1
    (top,) = np.nonzero(image[y, x] >= image[y + dy, x + dx].max(axis=0))
    top = top[np.argsort(-image[y[top], x[top]], kind="stable")]
    return x[top] - 1 + 1j * (y[top] - 1)


def _has_halo(ridges: Ridges, centres: np.ndarray, radius: float) -> np.ndarray:
    """Tell which circles are evenly lit, as one on a galaxy's outskirts is not."""
    low, high = _ring_levels(ridges, centres, np.array([radius]))[:, 0].T
    return (low > _HALO_HEIGHT) & (high < _EVEN * (low + _HALO_HEIGHT))


def _ring_levels(ridges: Ridges, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return the terciles on circles, ``[centre, radius, 2]``, in the pixels' sigma.

    Neighbours do not raise the lower, which is a halo's height. Both are NaN if under
    a fifth of a circle can be seen.
    """
    circles = np.outer(radii, np.exp(2j * np.pi * np.arange(60) / 60))
    values = np.sort(ridges.at(np.add.outer(centres, circles)))
    known = np.sum(~np.isnan(values), axis=-1, keepdims=True)
    level = np.take_along_axis(values, known * np.array([1, 2]) // 3, axis=-1)
    return np.where(known >= 12, level, np.nan) * ridges.scatter


def _halo_radius(ridges: Ridges, centre: complex, inner: float) -> float:
    """Return, in bins, the radius beyond which the halo stays faint."""
    radii = np.geomspace(inner, max(FARTHEST, 2 * inner), 80)
    levels = _ring_levels(ridges, np.array([centre]), radii)[0, :, 0]
    radius = inner
    for ring in radii[levels > _HALO_HEIGHT]:
        # A ghost of the pupil is a ring, so a gap does not end the halo if the whole
        # circle is in sight.
        whole = not np.isnan(ridges.at(centre + ring * 1j ** np.arange(4))).any()
        if ring < (3 if whole else 1.2) * radius:
            radius = ring + 0.5
    return radius

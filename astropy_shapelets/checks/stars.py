"""Find an image's point sources among its deconvolved peaks.

Under the right PSF a star has no size and no ellipticity. Under a wrong one, stars are
still alike, and what they show is the PSF's error. So they are found by their likeness
alone, whether or not the PSF was fitted to them.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..imaging.regions import CellMap
from ..imaging.tiles import Tile
from ..psf.regions.groups import Samples, find_groups
from ..psf.regions.partition import MOST_GROUPED
from ..shear.engine.rows import Peaks

# A noisier size cannot tell a star from a compact galaxy; this is a S/N of about 60.
_MOST_NOISE = 0.035
# The sizes that stars have under a PSF from half again too wide to three times too
# narrow. Hot pixels lie below.
_SIZES = (-0.7, 1.3)
# Stars span at least this factor in flux, and have galaxies larger than they are by so
# much. A simulation's identical galaxies have neither.
_FLUX_RANGE, _LARGER, _FEWEST_GALAXIES = 2.5, 0.15, 5
# Point sources no larger than this need no such proof.
_PLAINLY_STARS = 0.03
# Crowding is sampled at so many places to a side, from so many peaks near each. Its
# tail is long, so a high quantile stands for its scatter.
_PLACES, _NEIGHBOURS, _QUANTILES = 32, 4, (0.5, 0.8)


class Stars(NamedTuple):
    """Point sources, with the PSF's error at each in the units of `Peaks.moments`."""

    position: np.ndarray
    error: np.ndarray
    sigma: np.ndarray
    snr: np.ndarray


def find_stars(peaks: Peaks, shape: tuple[int, int], beta: float) -> Stars:
    """Return the bright point sources; there may be none."""
    size = peaks.moments[:, 0]
    bright = (peaks.moments_err < _MOST_NOISE) & (size > _SIZES[0]) & (size < _SIZES[1])
    (rows,) = np.nonzero(bright)
    # Galaxies are the larger sources, so they are the ones left out of a long list.
    rank = size[rows] + 10 * peaks.moments_err[rows]
    pool = peaks.take(rows[np.argsort(rank, kind="stable")[:MOST_GROUPED]])
    usual, high = _confusion(peaks, shape, beta)
    samples = Samples(
        np.column_stack([pool.x, pool.y]),
        pool.moments - np.outer(usual / pool.snr, [1, 0, 0]),
        np.hypot(pool.moments_err, high / pool.snr),
        pool.snr / pool.snr.max(initial=1),
        Tile.whole(shape).box,
    )
    groups = [group.rows for group in find_groups(samples)]
    rows = np.concatenate([np.empty(0, int), *groups])
    if len(rows) and not _are_stars(pool.take(rows), peaks):
        rows = rows[:0]
    found = samples.take(rows)
    return Stars(found.position, found.points, found.sigma, pool.snr[rows])


def _confusion(peaks: Peaks, shape: tuple[int, int], beta: float) -> np.ndarray:
    """Return what neighbours add to the size of a star of unit S/N: usually, and often.

    It is found from the peaks' light, each taken for a Gaussian, at places on a grid.
    """
    if len(peaks.x) <= _NEIGHBOURS:
        return np.zeros(2)
    places = CellMap.covering(shape, _PLACES).centres()
    distance, near = KDTree(np.column_stack([peaks.x, peaks.y])).query(
        places, _NEIGHBOURS
    )
    size = peaks.moments[near, 0].clip(0, _SIZES[1])
    square = (distance / beta) ** 2 * (1 - size / 2)
    added = peaks.snr[near] * np.exp(-square / 2) * (size + square * (1 - size / 2))
    return np.quantile(added.sum(1), _QUANTILES)


def _are_stars(alike: Peaks, peaks: Peaks) -> bool:
    size = np.median(alike.moments[:, 0])
    larger = peaks.moments[:, 0] - 2 * peaks.moments_err > size + _LARGER
    return bool(
        size < _PLAINLY_STARS
        or (
            alike.snr.max() > _FLUX_RANGE * alike.snr.min()
            and larger.sum() >= _FEWEST_GALAXIES
        )
    )

"""Run the tiles of a whole image, to measure it or to train on it."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import NamedTuple, TypeVar

import numpy as np

from ..._typing import WCSLike
from ...imaging.exposure import Exposure
from ...imaging.sources import Sources
from ...imaging.tiles import Tile, map_in_threads, split_into_tiles
from ...imaging.wcs import sky_jacobian
from ..axes import split_jacobian, stretch_shear, to_sky_axes
from ..flags import ShearFlag
from .filtering import FilteredTile, filter_tile
from .noise.image import ImageNoise
from .peaks import find_peaks
from .projection import variables_at_peaks
from .response import Variables
from .rows import Rows, find_owners, merge_tiles, sum_by_source
from .setup import Setup

#: An estimator's part: the size, ``e[component, peak]`` and ``r[component, g, peak]``.
Estimate = Callable[[Variables], tuple[np.ndarray, np.ndarray, np.ndarray]]
_Sums = TypeVar("_Sums")

# A smaller distortion is left to the first-order correction, whose error is its square.
_SLIGHT_DISTORTION = 2e-3


class MeasuredImage(NamedTuple):
    """The rows of an image's table, and what was learnt on the way."""

    rows: Rows
    outside_share: float
    inverse_gain: float
    distortion: float


def measure_peaks(
    setup: Setup,
    exposure: Exposure,
    noise: ImageNoise,
    estimate: Estimate,
    sources: Sources | None,
    threads: int,
) -> MeasuredImage:
    """Measure every peak, and sum them by source if there is a catalogue."""
    tiles, wcs = split_into_tiles(exposure.shape, margin=setup.margin), exposure.wcs
    x, y = (np.empty(0), np.empty(0)) if sources is None else (sources.x, sources.y)
    flags = np.full(len(x), ShearFlag.BAD_POSITION, np.int32)
    stretches = _stretches(wcs, tiles)

    def work(tile: Tile) -> tuple[Rows, float]:
        filtered = filter_tile(setup, exposure, noise, tile, stretches[tile])
        inside = tile.holds(x, y)
        flags[inside] = filtered.flags(x[inside], y[inside])
        return _peak_rows(filtered, estimate), filtered.inverse_gain

    parts, inverse_gains = zip(*map_in_threads(work, tiles, threads), strict=True)
    parts = [
        _on_sky(part, wcs, stretches[tile])
        for part, tile in zip(parts, tiles, strict=True)
    ]
    depths = [tile.depth(p.x, p.y) for p, tile in zip(parts, tiles, strict=True)]
    peaks = merge_tiles(parts, depths)
    inverse_gain = float(np.median(inverse_gains)) * noise.scale
    distortion = np.hypot(*stretch_shear(np.array([*stretches.values()])).T).max()
    if sources is None:
        return MeasuredImage(peaks, 0.0, inverse_gain, distortion)
    usable = flags != ShearFlag.BAD_POSITION
    owner = find_owners(peaks.x, peaks.y, sources, usable, setup.band.beta)
    # With minimum-variance weights, the scatter of e is the weight in the mean.
    weight = (peaks.e**2).sum(1)
    share = float(weight[owner < 0].sum() / weight.sum()) if weight.any() else 0.0
    return MeasuredImage(
        sum_by_source(peaks, owner, sources, flags), share, inverse_gain, distortion
    )


def sum_moments(
    setup: Setup,
    exposure: Exposure,
    noise: ImageNoise,
    sources: Sources | None,
    summarise: Callable[[Variables, np.ndarray], _Sums],
    threads: int,
) -> list[_Sums]:
    """Return the training sums of each tile that has peaks in the catalogue."""

    def work(tile: Tile) -> _Sums | None:
        filtered = filter_tile(setup, exposure, noise, tile, np.eye(2))
        peaks = find_peaks(filtered)
        x, y = peaks.x, peaks.y
        wanted = tile.holds(x, y)
        if sources is not None:
            usable = filtered.image.holds(sources.x, sources.y)
            wanted &= find_owners(x, y, sources, usable, setup.band.beta) >= 0
        batches = variables_at_peaks(filtered, peaks)
        sums = [summarise(variables, wanted[rows]) for rows, variables in batches]
        return reduce(add, sums) if sums else None

    parts = map_in_threads(
        work, split_into_tiles(exposure.shape, margin=setup.margin), threads
    )
    return [part for part in parts if part is not None]


def _peak_rows(filtered: FilteredTile, estimate: Estimate) -> Rows:
    peaks = find_peaks(filtered)
    count, flags = len(peaks.x), peaks.flags.copy()
    size, e, r = np.zeros(count), np.zeros((count, 2)), np.zeros((count, 2, 2))
    for rows, variables in variables_at_peaks(filtered, peaks):
        size[rows], own_e, own_r = estimate(variables)
        e[rows], r[rows] = own_e.T, np.moveaxis(own_r, -1, 0)
        flags[rows[~own_e.any(0) & ~own_r.any((0, 1))]] |= ShearFlag.NO_WEIGHT
    return Rows(peaks.x, peaks.y, peaks.snr, size, e, r, flags, np.ones(count, int))


def _stretches(wcs: WCSLike | None, tiles: list[Tile]) -> dict[Tile, np.ndarray]:
    """Return the map from each tile's pixels to a frame without distortion."""
    stretch = np.tile(np.eye(2), (len(tiles), 1, 1))
    if wcs is not None:
        x, y = np.array([tile.box for tile in tiles]).reshape(-1, 2, 2).mean(2).T
        with np.errstate(invalid="ignore", divide="ignore"):
            local = split_jacobian(sky_jacobian(wcs, x, y))[1]
        distorted = np.hypot(*stretch_shear(local).T) > _SLIGHT_DISTORTION
        stretch[distorted] = local[distorted]
    return dict(zip(tiles, stretch, strict=True))


def _on_sky(peaks: Rows, wcs: WCSLike | None, stretch: np.ndarray) -> Rows:
    if wcs is None:
        return peaks
    jacobian = sky_jacobian(wcs, peaks.x, peaks.y) @ np.linalg.inv(stretch)
    e, r = to_sky_axes(peaks.e, peaks.r, jacobian)
    lost = ~np.isfinite(jacobian).all((1, 2))
    return peaks._replace(e=e, r=r, flags=peaks.flags | lost * ShearFlag.BAD_POSITION)

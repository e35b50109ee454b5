"""Run the tiles of a whole image, to measure it or to train on it."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from ...imaging.exposure import Frame
from ...imaging.sources import Sources
from ...imaging.wcs import sky_jacobian
from ..axes import split_jacobian, stretch_shear, to_sky_axes
from ..flags import ShearFlag
from .noise.image import ImageNoise
from .rows import Rows, find_owners, merge_tiles, sum_by_source
from .scan import Setup, TileScan
from .tiles import Tile, layout, map_tiles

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
    frame: Frame,
    noise: ImageNoise,
    weights: np.ndarray,
    sources: Sources | None,
    wcs: Any,
    threads: int,
) -> MeasuredImage:
    """Measure every peak, and sum them by source if there is a catalogue."""
    tiles = layout(frame.shape, setup.margin)
    x, y = (np.empty(0), np.empty(0)) if sources is None else (sources.x, sources.y)
    flags = np.full(len(x), ShearFlag.BAD_POSITION, np.int32)
    stretches = _stretches(wcs, tiles)

    def work(tile: Tile) -> tuple[Rows, float]:
        scan = TileScan(setup, frame, noise, tile, stretches[tile])
        inside = tile.holds(x, y)
        flags[inside] = scan.flags(x[inside], y[inside])
        return _peak_rows(scan, weights), scan.inverse_gain

    parts, inverse_gains = zip(*map_tiles(work, tiles, threads), strict=True)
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
    frame: Frame,
    noise: ImageNoise,
    sources: Sources | None,
    summarise: Callable[[Any, np.ndarray], Any],
    threads: int,
) -> list[Any]:
    """Return the training sums of each tile that has peaks in the catalogue."""
    image = Tile(0, frame.shape[1], 0, frame.shape[0])

    def work(tile: Tile) -> Any:
        scan = TileScan(setup, frame, noise, tile, np.eye(2))
        x, y = scan.peaks.x, scan.peaks.y
        wanted = tile.holds(x, y)
        if sources is not None:
            usable = image.holds(sources.x, sources.y)
            wanted &= find_owners(x, y, sources, usable, setup.band.beta) >= 0
        sums = [summarise(features, wanted[rows]) for rows, features in scan.features()]
        return reduce(add, sums) if sums else None

    parts = map_tiles(work, layout(frame.shape, setup.margin), threads)
    return [part for part in parts if part is not None]


def _peak_rows(scan: TileScan, weights: np.ndarray) -> Rows:
    x, y, snr, flags = scan.peaks
    size, e, r = np.zeros(len(x)), np.zeros((len(x), 2)), np.zeros((len(x), 2, 2))
    for rows, features in scan.features():
        terms = features.combined(weights)
        size[rows], e[rows], r[rows] = (
            features.size,
            terms.e.T,
            np.moveaxis(terms.r, -1, 0),
        )
        flags[rows[~terms.e.any(0) & ~terms.r.any((0, 1))]] |= ShearFlag.NO_WEIGHT
    return Rows(x, y, snr, size, e, r, flags, np.ones(len(x), int))


def _stretches(wcs: Any, tiles: list[Tile]) -> dict[Tile, np.ndarray]:
    """Return the map from each tile's pixels to a frame without distortion."""
    stretch = np.tile(np.eye(2), (len(tiles), 1, 1))
    if wcs is not None:
        x, y = np.array([tile.box for tile in tiles]).reshape(-1, 2, 2).mean(2).T
        with np.errstate(invalid="ignore", divide="ignore"):
            local = split_jacobian(sky_jacobian(wcs, x, y))[1]
        distorted = np.hypot(*stretch_shear(local).T) > _SLIGHT_DISTORTION
        stretch[distorted] = local[distorted]
    return dict(zip(tiles, stretch, strict=True))


def _on_sky(peaks: Rows, wcs: Any, stretch: np.ndarray) -> Rows:
    if wcs is None:
        return peaks
    jacobian = sky_jacobian(wcs, peaks.x, peaks.y) @ np.linalg.inv(stretch)
    e, r = to_sky_axes(peaks.e, peaks.r, jacobian)
    lost = ~np.isfinite(jacobian).all((1, 2))
    return peaks._replace(e=e, r=r, flags=peaks.flags | lost * ShearFlag.BAD_POSITION)

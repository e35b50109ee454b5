"""Cut an image into scenes, each with its listed sources and their neighbours."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from ...imaging.exposure import Exposure
from ...imaging.pixels import nearest
from ...imaging.sources import Sources
from ...imaging.tiles import Tile, split_into_tiles
from .canvas import Optics
from .sky import measure_sky
from .start import ON_PEAK, Peaks
from .state import Scene, Seed

# In pixels: a scene goes this far beyond the sources that are measured in it.
_MARGIN = 256
# A neighbour is modelled if it is within this many pixels of a wanted source, and
# this many more for each factor of e by which its peak is above the noise.
_NEAR, _PER_FOLD = 32.0, 32.0


def tiles_with_sources(
    sources: Sources, shape: tuple[int, int]
) -> Iterator[tuple[Tile, np.ndarray]]:
    """Yield the pixels of each scene, and the rows that are measured in it."""
    x, y = sources.x.clip(max=shape[1] - 0.501), sources.y.clip(max=shape[0] - 0.501)
    on_image = Tile.whole(shape).depth(sources.x, sources.y) >= 0
    for tile in split_into_tiles(shape):
        rows = np.flatnonzero(on_image & tile.holds(x, y))
        if len(rows):
            ix, iy = nearest(x[rows]), nearest(y[rows])
            held = Tile(ix.min(), ix.max() + 1, iy.min(), iy.max() + 1)
            yield held.grown(_MARGIN, shape), rows


def read_scene(
    exposure: Exposure, tile: Tile, optics: Optics, sky: bool | None
) -> Scene:
    """Return a tile's pixels, with a first measure of their sky."""
    scene = Scene(exposure.read(tile.region), optics, tile)
    measure_sky(scene, sky)
    return scene


def find_sources(exposure: Exposure, sky: bool | None) -> Sources:
    """Return the peaks that stand apart, the highest first."""
    found = [np.empty((0, 3))]
    for tile in split_into_tiles(exposure.shape):
        outer = tile.grown(_MARGIN // 2, exposure.shape)
        scene = read_scene(exposure, outer, Optics(None, False), sky)
        peaks = Peaks(scene)
        places = peaks.separate()
        rows = np.c_[places + scene.origin, peaks.height(places) * scene.unit]
        found.append(rows[tile.holds(rows[:, 0], rows[:, 1])])
    x, y, heights = np.concatenate(found).T
    order = np.argsort(-heights, kind="stable")
    return Sources(np.arange(1, len(x) + 1), x[order], y[order])


def gather(scene: Scene, sources: Sources, wanted: np.ndarray) -> list[Seed]:
    """Return the wanted rows and their neighbours, the highest first."""
    listed = np.c_[sources.x, sources.y] - scene.origin
    (rows,) = np.nonzero(Tile.whole(scene.shape).depth(*listed.T) >= 0)
    listed, smoothed = listed[rows], Peaks(scene)
    peaks = smoothed.separate()
    peaks = peaks[np.argsort(smoothed.height(peaks))]
    owners = smoothed.owners(peaks, listed)
    if sources.segments is not None:
        held = sources.segments(*nearest(peaks + scene.origin).T)
        # A segment whose source is outside the scene is just another neighbour.
        owners = np.where(np.isin(held, rows), np.searchsorted(rows, held), owners)

    # A catalogue's centroid may lie between clumps, so the highest is tried too.
    starts = listed.copy()
    for peak, owner in zip(peaks[owners >= 0], owners[owners >= 0], strict=True):
        far = np.hypot(*(peak - listed[owner])) > ON_PEAK
        starts[owner] = peak if far else listed[owner]
    listed, starts = (np.r_[places, peaks[owners < 0]] for places in (listed, starts))
    rows = np.r_[rows, owners[owners < 0]]
    heights = smoothed.height(starts)
    reach = _NEAR + _PER_FOLD * np.log(np.abs(heights).clip(1))
    near = KDTree(listed[np.isin(rows, wanted)]).query(listed)[0] < reach
    order = np.argsort(-np.abs(heights), kind="stable")
    return [
        Seed(int(rows[i]), listed[i], starts[i], heights[i]) for i in order if near[i]
    ]

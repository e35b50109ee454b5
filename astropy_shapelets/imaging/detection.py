"""Find sources, tile by tile, as the peaks of the smoothed image."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..validation import positive
from .exposure import Exposure
from .smoothing import Smoother, make_smoother
from .sources import Sources
from .tiles import Tile, map_in_threads, split_into_tiles

if TYPE_CHECKING:
    from scipy.spatial import KDTree

#: The least S/N of a source: below the estimators' floor, so that none is left out.
DEFAULT_THRESHOLD = 4.0
#: The smoothing that matches a galaxy a little larger than the PSF.
SIGMA_PER_FWHM = 0.55
# Segments reach this far down from the threshold, to hold peaks that move a little.
_FOOTPRINT_SHARE = 0.75
_NEIGHBOURS = [(dy, dx) for dy in (0, -1, 1) for dx in (0, -1, 1) if dy or dx]


def detect(
    exposure: Exposure,
    *,
    fwhm: float = 3.0,
    threshold: float = DEFAULT_THRESHOLD,
    threads: int = 1,
) -> Sources:
    """Return one source for each peak, highest signal-to-noise ratio first.

    A peak depends only on the pixels near it, so the tiling cannot lose, double or
    move one, and no deblending is needed. The pixels above three quarters of the
    threshold make up the segments; each belongs to the nearest peak.

    Parameters
    ----------
    exposure : `Exposure`
        The image, with its background subtracted.
    fwhm : float, optional
        The PSF's FWHM in pixels. The smoothing Gaussian has a sigma of 0.55 FWHM.
    threshold : float, optional
        The least signal-to-noise ratio in the smoothed image, whose noise is
        measured from the sky.
    threads : int, optional
        How many tiles to work on at once.
    """
    smoother = make_smoother(exposure, SIGMA_PER_FWHM * positive("fwhm", fwhm))
    footprint = np.zeros((exposure.shape[0], -(-exposure.shape[1] // 8)), np.uint8)
    search = partial(_search_tile, smoother, threshold, footprint)
    found = map_in_threads(search, split_into_tiles(exposure.shape, unit=8), threads)
    peaks = np.concatenate(found)
    peaks = peaks[np.lexsort((peaks[:, 0], peaks[:, 1], -peaks[:, 2]))]
    x, y = np.array(_merge_ties(peaks[:, :2]).T)
    segments = _NearestInFootprint(_make_tree(x, y), footprint, exposure.shape)
    return Sources(np.arange(1, len(x) + 1), x, y, segments)


@dataclass(frozen=True)
class _NearestInFootprint:
    """Segments, held as a tree of the peaks and one bit for each pixel."""

    tree: "KDTree"
    footprint: np.ndarray
    shape: tuple[int, int]

    def __call__(self, ix: np.ndarray, iy: np.ndarray) -> np.ndarray:
        ix, iy = np.broadcast_arrays(ix, iy)
        rows = np.full(ix.shape, -1)
        held = (ix >= 0) & (ix < self.shape[1]) & (iy >= 0) & (iy < self.shape[0])
        i, j = np.where(held, ix, 0), np.where(held, iy, 0)
        held &= (self.footprint[j, i // 8] >> (7 - i % 8)) & 1 == 1
        if self.tree.n:
            rows[held] = self.tree.query(np.stack([ix[held], iy[held]], axis=-1))[1]
        return rows


def _search_tile(
    smoother: Smoother, threshold: float, footprint: np.ndarray, tile: Tile
) -> np.ndarray:
    """Mark a tile's footprint and return its peaks as rows of (x, y, S/N)."""
    outer = tile.grown(1, smoother.exposure.shape)
    inner = tile.within(outer)
    image, noise = smoother.smooth(outer)
    snr = image / noise
    columns = slice(tile.x0 // 8, -(-tile.x1 // 8))
    above = snr[inner] > _FOOTPRINT_SHARE * threshold
    footprint[tile.y0 : tile.y1, columns] = np.packbits(above, axis=1)

    iy, ix = np.nonzero(snr[inner] > threshold)
    iy, ix = iy + inner[0].start, ix + inner[1].start
    last_y, last_x = np.subtract(image.shape, 1)
    for dy, dx in _NEIGHBOURS:
        top = (
            image[iy, ix] >= image[(iy + dy).clip(0, last_y), (ix + dx).clip(0, last_x)]
        )
        iy, ix = iy[top], ix[top]
    x = ix + outer.x0 + _refine_peak(image, iy, ix)
    y = iy + outer.y0 + _refine_peak(image.T, ix, iy)
    return np.column_stack([x, y, snr[iy, ix]])


def _refine_peak(image: np.ndarray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Return the offset along a row to the top of a parabola through three pixels."""
    last = image.shape[1] - 1
    left = image[row, np.abs(column - 1).clip(max=last)]
    right = image[row, (last - np.abs(last - column - 1)).clip(min=0)]
    curvature = 2 * image[row, column] - left - right
    return (right - left) / (2 * np.where(curvature > 0, curvature, np.inf))


def _merge_ties(positions: np.ndarray) -> np.ndarray:
    """Keep one of the peaks that adjacent pixels of equal value give."""
    pairs = _make_tree(*positions.T).query_pairs(1.0, p=np.inf, output_type="ndarray")
    return np.delete(positions, pairs[:, 1], axis=0)


def _make_tree(x: np.ndarray, y: np.ndarray) -> "KDTree":
    from scipy.spatial import KDTree

    return KDTree(np.column_stack([x, y]))

"""Find sources, tile by tile, as the peaks of the smoothed image."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from .exposure import Frame
from .sky import measure_background
from .smoothing import Smoother, make_smoother
from .sources import Sources
from .tiles import TILE_SIZE, Region, add_margin, map_in_threads, split_into_tiles

DEFAULT_THRESHOLD = 4.0
SIGMA_PER_FWHM = 0.55
_FOOTPRINT_SHARE = 0.75


def subtract_background(frame: Frame, *, threads: int = 1) -> Frame:
    """Return a frame without its sky, and with the sky's rms if it had no error."""
    return measure_background(frame, threads=threads).subtract_from(frame)


def detect(
    frame: Frame,
    *,
    fwhm: float = 3.0,
    threshold: float = DEFAULT_THRESHOLD,
    threads: int = 1,
    tile_size: int = TILE_SIZE,
) -> Sources:
    """Return one source for each peak, highest signal-to-noise ratio first.

    A peak depends only on the pixels near it, so the tiling cannot lose, double or
    move one, and no deblending is needed. The pixels above three quarters of the
    threshold make up the segments; each belongs to the nearest peak.

    Parameters
    ----------
    frame : `Frame`
        The image, with its background subtracted.
    fwhm : float, optional
        The PSF's FWHM in pixels. The smoothing Gaussian has a sigma of 0.55 FWHM.
    threshold : float, optional
        The least signal-to-noise ratio in the smoothed image, whose noise is
        measured from the sky.
    threads : int, optional
        How many tiles to work on at once.
    tile_size : int, optional
        The side of a tile in pixels, a multiple of 8.
    """
    from photutils.utils import NoDetectionsWarning

    if not 0 < fwhm < np.inf:
        raise InputError(f"fwhm must be a positive number of pixels, not {fwhm}")
    smoother = make_smoother(frame, SIGMA_PER_FWHM * fwhm)
    footprint = np.zeros((frame.shape[0], -(-frame.shape[1] // 8)), np.uint8)
    search = partial(_search_tile, smoother, threshold, footprint)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NoDetectionsWarning)
        found = map_in_threads(
            search, split_into_tiles(frame.shape, tile_size), threads
        )
    peaks = np.concatenate(found)
    peaks = peaks[np.lexsort((peaks[:, 0], peaks[:, 1], -peaks[:, 2]))]
    x, y = np.array(_merge_ties(peaks[:, :2]).T)
    segments = _NearestInFootprint(_make_tree(x, y), footprint, frame.shape)
    return Sources(np.arange(1, len(x) + 1), x, y, segments)


@dataclass(frozen=True)
class _NearestInFootprint:
    """Segments, held as a tree of the peaks and one bit for each pixel."""

    tree: Any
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
    smoother: Smoother, threshold: float, footprint: np.ndarray, tile: Region
) -> np.ndarray:
    """Mark a tile's footprint and return its peaks as rows of (x, y, S/N)."""
    from photutils.detection import find_peaks

    outer, inner = add_margin(tile, 1, smoother.frame.shape)
    image, noise = smoother.smooth(outer)
    snr = image / noise
    columns = slice(tile[1].start // 8, -(-tile[1].stop // 8))
    above = snr[inner] > _FOOTPRINT_SHARE * threshold
    footprint[tile[0], columns] = np.packbits(above, axis=1)

    floor = np.full(image.shape, np.inf)
    floor[inner] = threshold * noise[inner]
    table = find_peaks(image, floor, box_size=3) if above.any() else None
    if table is None:
        return np.empty((0, 3))
    ix, iy = np.array(table["x_peak"]), np.array(table["y_peak"])
    x = ix + outer[1].start + _refine_peak(image, iy, ix)
    y = iy + outer[0].start + _refine_peak(image.T, ix, iy)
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


def _make_tree(x: np.ndarray, y: np.ndarray) -> Any:
    from scipy.spatial import KDTree

    return KDTree(np.column_stack([x, y]))

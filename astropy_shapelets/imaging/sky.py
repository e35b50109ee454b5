"""The sky level and its noise, measured between the sources."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from ..errors import InputError
from .exposure import Frame, Pixels
from .mesh import Mesh, MeshAxis, fill_gaps, filter_outliers, fit_plane
from .smoothing import ALL_MASKED, Smoother, make_smoother
from .tiles import LazyImage, Region, add_margin, map_in_threads

DEFAULT_BOX = 128
SMALLEST_BOX = 16
_CLIP = 4.0
_LEAST_SKY_SHARE = 0.1
_UNIFORM_NOISE = 0.04
_ROUNDING = 1e-12

# Masking noise peaks would bias the sky low, so only sure detections are masked.
_MASK_SIGMA = 2.0
_MASK_SNR = 4.0
_MASK_GROWTH = 6
# Wings reach further around a source that fills this share of a wider window.
_WING_RADIUS = 32
_WING_SHARE = 0.15


@dataclass(frozen=True)
class Background:
    """The sky's level and rms in each cell of a mesh.

    ``error_ratio`` is the sky's scatter in units of the frame's error, if it had one.
    """

    mesh: Mesh
    level: np.ndarray
    rms: np.ndarray
    error_ratio: float | None = None

    def subtract_from(self, frame: Frame) -> Frame:
        """Return a frame that subtracts the sky whenever it is read.

        A frame that has no error gets the sky's rms, unless there is none.
        """
        raw, sky = frame.data, self.mesh.interpolate(self.level, cubic=True)
        frame = replace(frame, data=LazyImage(frame.shape, lambda r: raw[r] - sky[r]))
        typical = np.median(self.rms)
        if frame.noise is not None or typical <= _ROUNDING * np.abs(self.level).max():
            return frame
        if np.all(np.abs(self.rms / typical - 1) < _UNIFORM_NOISE):
            return replace(frame, noise=np.array(typical))
        return replace(frame, noise=self.mesh.interpolate(self.rms, cubic=False))


def measure_background(
    frame: Frame, *, box: int = DEFAULT_BOX, threads: int = 1
) -> Background:
    """Measure the sky with `photutils.background.Background2D`, tile by tile.

    A first, median-filtered map serves to find the sources. The result is the mean
    of the pixels away from them, in cells about ``box`` pixels wide.
    """
    if box < SMALLEST_BOX:
        raise InputError(
            f"the background box must be at least {SMALLEST_BOX} pixels, not {box}"
        )
    mesh = Mesh(*(MeshAxis.fit(length, box) for length in frame.shape))
    level, rms, ratio = _measure_cells(frame.read, mesh, 0, threads)
    if np.isnan(level).all():
        raise InputError(ALL_MASKED)
    plane = fit_plane(level)
    level = plane + filter_outliers(level - plane)
    first = Background(mesh, level, filter_outliers(rms), ratio)

    residual = first.subtract_from(frame)
    read_sky = partial(_read_sky, make_smoother(residual, _MASK_SIGMA))
    offset, rms, ratio = _measure_cells(read_sky, mesh, _LEAST_SKY_SHARE, threads)
    if np.isnan(offset).all():
        return first
    # Where sources left no sky the first map is too high, so the sum is filled in.
    level = plane + fill_gaps(level + offset - plane)
    ratio = None if frame.noise is None else ratio
    return Background(mesh, level, filter_outliers(rms), ratio)


def _read_sky(smoother: Smoother, region: Region) -> Pixels:
    """Read a region with its sources, and their wings, marked as bad."""
    outer, inner = add_margin(region, _WING_RADIUS, smoother.frame.shape)
    image, noise = smoother.smooth(outer)
    bright = image > _MASK_SNR * noise
    near = ndimage.maximum_filter(bright, 2 * _MASK_GROWTH + 1)
    share = ndimage.uniform_filter(
        bright, 2 * _WING_RADIUS + 1, output=float, mode="constant"
    )
    data, error, bad = smoother.frame.read(region)
    return Pixels(data, error, bad | (near | (share > _WING_SHARE))[inner])


def _measure_cells(
    read: Callable[[Region], Pixels], mesh: Mesh, least_share: float, threads: int
) -> tuple[np.ndarray, np.ndarray, float | None]:
    """Return each cell's level and rms, NaN if it has too few good pixels."""
    from astropy.utils.exceptions import AstropyUserWarning

    level, rms = np.full((2, *mesh.shape), np.nan)
    box = mesh.rows.box, mesh.columns.box

    def measure_tile(tile: tuple[Region, Region]) -> float | None:
        cells, pixels = tile[0], read(tile[1])
        if pixels.bad.all():
            return None
        level[cells], rms[cells] = _clip_cells(pixels, box, least_share)
        return _compare_with_error(pixels, level[cells], box)

    with warnings.catch_warnings():
        # photutils changes the warning filters, which threads would leave changed.
        warnings.simplefilter("ignore", AstropyUserWarning)
        warnings.simplefilter("ignore", RuntimeWarning)
        ratios = map_in_threads(measure_tile, mesh.group_cells(), threads)
    known = [ratio for ratio in ratios if ratio is not None]
    return level, rms, float(np.median(known)) if known else None


def _clip_cells(pixels: Pixels, box: tuple[int, int], least_share: float) -> np.ndarray:
    from astropy.stats import SigmaClip
    from photutils.background import Background2D, MeanBackground

    cells = Background2D(
        pixels.data,
        box,
        mask=pixels.bad,
        exclude_percentile=100,
        filter_size=1,
        sigma_clip=SigmaClip(_CLIP, maxiters=5, cenfunc="mean"),
        bkg_estimator=MeanBackground(),
    )
    enough = cells.n_pixels_mesh > least_share * box[0] * box[1]
    return np.where(enough, [cells.background_mesh, cells.background_rms_mesh], np.nan)


def _compare_with_error(
    pixels: Pixels, level: np.ndarray, box: tuple[int, int]
) -> float | None:
    if pixels.error is None:
        return None
    sky = level.repeat(box[0], axis=0).repeat(box[1], axis=1)
    scaled = ((pixels.data - sky) / pixels.error)[~pixels.bad & np.isfinite(sky)]
    if not len(scaled):
        return None
    square = scaled**2
    for _ in range(2):
        square = square[square <= _CLIP**2 * square.mean()]
    return float(np.sqrt(square.mean()))

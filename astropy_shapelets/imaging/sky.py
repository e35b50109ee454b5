"""The sky level and its noise, measured between the sources."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from ..errors import InputError, warn
from ..validation import whole_number
from .exposure import Exposure, Pixels
from .mesh import Mesh, MeshAxis, fill_gaps, filter_outliers, fit_plane
from .smoothing import ALL_MASKED, Smoother, make_smoother
from .tiles import LazyImage, Tile, map_in_threads

#: The side of the sky's cells in pixels: above a galaxy, below a flat field's errors.
DEFAULT_BOX = 128
#: In a smaller cell one galaxy would pass for sky.
SMALLEST_BOX = 16
# In sigma. Clipping here takes under 0.1% from the rms of pure noise.
_CLIP = 4.0
# A cell with less of its area free of sources takes its neighbours' level.
_LEAST_SKY_SHARE = 0.1
# An rms that varies less than this is one number, so its own scatter is not carried on.
_UNIFORM_NOISE = 0.04
# An rms below this share of the level is the rounding of a noiseless image.
_ROUNDING = 1e-12
# An error within this factor of the sky's scatter is kept: resampling explains as much.
_ERROR_TOLERANCE = 1.25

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

    ``error_ratio`` is the sky's scatter in units of the given error, if there was one.
    """

    mesh: Mesh
    level: np.ndarray
    rms: np.ndarray
    error_ratio: float | None = None

    def subtract_from(self, exposure: Exposure) -> Exposure:
        """Return an exposure that subtracts the sky whenever it is read.

        One that has no error gets the sky's rms, unless there is none.
        """
        raw, sky = exposure.data, self.mesh.interpolate(self.level, cubic=True)
        exposure = exposure.replace(
            data=LazyImage(exposure.shape, lambda r: raw[r] - sky[r])
        )
        typical = np.median(self.rms)
        if (
            exposure.noise is not None
            or typical <= _ROUNDING * np.abs(self.level).max()
        ):
            return exposure
        if np.all(np.abs(self.rms / typical - 1) < _UNIFORM_NOISE):
            return exposure.replace(noise=np.array(typical))
        return exposure.replace(noise=self.mesh.interpolate(self.rms, cubic=False))


def remove_sky(
    exposure: Exposure, box: int | None, *, trust_error: bool, threads: int = 1
) -> Exposure:
    """Return an exposure that has no sky, and an error that describes its noise.

    With no ``box`` the sky is left in. Unless it is trusted, an error that is only a
    relative weight is put on the scale of the sky, for the choice of stars.
    """
    background = measure_background(exposure, box=box or DEFAULT_BOX, threads=threads)
    if box is None:
        background = replace(background, level=np.zeros_like(background.level))
    ratio = background.error_ratio
    if ratio and not (trust_error or 1 / _ERROR_TOLERANCE < ratio < _ERROR_TOLERANCE):
        warn(
            f"the sky's rms is {ratio:.3g} times the error that was given, which was "
            "rescaled to match; check that error, variance and weight are not mixed up"
        )
        exposure = exposure.replace(noise_factor=exposure.noise_factor * ratio)
    exposure = background.subtract_from(exposure)
    if exposure.noise is None:
        raise InputError(
            "the image's sky has no noise to measure; give its 1-sigma level as error"
        )
    return exposure


def measure_background(
    exposure: Exposure, *, box: int = DEFAULT_BOX, threads: int = 1
) -> Background:
    """Measure the sky with `photutils.background.Background2D`, tile by tile.

    A first, median-filtered map serves to find the sources. The result is the mean
    of the pixels away from them, in cells about ``box`` pixels wide.
    """
    whole_number("the background box", box, SMALLEST_BOX)
    mesh = Mesh(*(MeshAxis.fit(length, box) for length in exposure.shape))
    level, rms, ratio = _measure_cells(
        lambda tile: exposure.read(tile.region), mesh, 0, threads
    )
    if np.isnan(level).all():
        raise InputError(ALL_MASKED)
    plane = fit_plane(level)
    level = plane + filter_outliers(level - plane)
    first = Background(mesh, level, filter_outliers(rms), ratio)

    residual = first.subtract_from(exposure)
    read_sky = partial(_read_sky, make_smoother(residual, _MASK_SIGMA))
    offset, rms, ratio = _measure_cells(read_sky, mesh, _LEAST_SKY_SHARE, threads)
    if np.isnan(offset).all():
        return first
    # Where sources left no sky the first map is too high, so the sum is filled in.
    level = plane + fill_gaps(level + offset - plane)
    ratio = None if exposure.noise is None else ratio
    return Background(mesh, level, filter_outliers(rms), ratio)


def _read_sky(smoother: Smoother, tile: Tile) -> Pixels:
    """Read a tile with its sources, and their wings, marked as bad."""
    outer = tile.grown(_WING_RADIUS, smoother.exposure.shape)
    image, noise = smoother.smooth(outer)
    bright = image > _MASK_SNR * noise
    near = ndimage.maximum_filter(bright, 2 * _MASK_GROWTH + 1)
    share = ndimage.uniform_filter(
        bright, 2 * _WING_RADIUS + 1, output=float, mode="constant"
    )
    data, error, bad = smoother.exposure.read(tile.region)
    return Pixels(data, error, bad | (near | (share > _WING_SHARE))[tile.within(outer)])


def _measure_cells(
    read: Callable[[Tile], Pixels], mesh: Mesh, least_share: float, threads: int
) -> tuple[np.ndarray, np.ndarray, float | None]:
    """Return each cell's level and rms, NaN if it has too few good pixels."""
    from astropy.utils.exceptions import AstropyUserWarning

    level, rms = np.full((2, *mesh.shape), np.nan)
    box = mesh.rows.box, mesh.columns.box

    def measure_tile(tile: tuple[Tile, Tile]) -> float | None:
        cells, pixels = tile[0].region, read(tile[1])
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

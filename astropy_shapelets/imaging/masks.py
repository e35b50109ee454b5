"""Make a raw image ready to measure: masks, sky and noise."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from astropy.table import QTable
from scipy import ndimage

from ..errors import InputError, ShapeletsWarning
from ..pipeline.settings import Settings
from .exposure import Frame
from .sky import DEFAULT_BOX, Background, measure_background
from .smoothing import ALL_MASKED
from .tiles import add_margin, split_into_tiles

# Charge leaks from a saturated pixel, and interpolation cannot restore a star's core,
# so the hole is made too large for the estimators to fill.
_SATURATION_GROWTH = 3
_STEPS = np.arange(-_SATURATION_GROWTH, _SATURATION_GROWTH + 1)
_DISC = np.hypot(_STEPS, _STEPS[:, None]) < _SATURATION_GROWTH + 0.5
_MOST_SATURATED = 0.2
_FLAT_WIDTH = 7
_FILL_VALUE = 1e29
_MOSTLY_MASKED = 0.5
_HUGE_ERROR = 1e4
_ERROR_TOLERANCE = 1.25


def mask_defects(frame: Frame, saturation: float | None, *, from_header: bool) -> Frame:
    """Mask fill values and saturated pixels, and check that some pixels are left."""
    # Given its error, an image may be a simulation with a flat, noiseless sky.
    fill, share = _mark(
        frame, partial(_find_fill, areas=frame.noise is None), _FLAT_WIDTH
    )
    if share == 1 and np.isfinite(frame.data[:1, :1]).all():
        raise InputError("the image is constant, with no noise; check the file and HDU")
    masks = [fill] if share else []
    if saturation is not None and saturation < np.inf:
        masks += _mask_saturated(frame, saturation, from_header)
    frame = replace(frame, masks=(*frame.masks, *masks))
    frame, share = _mask_huge_errors(frame)
    if share == 1:
        raise InputError(ALL_MASKED)
    if share > _MOSTLY_MASKED:
        _warn(
            f"{share:.0%} of the image is masked; if that is wrong, check that the "
            "mask is zero at good pixels, or choose its bad bits with --mask-bits"
        )
    return frame


def mask_saturated_stars(frame: Frame, stars: QTable) -> Frame:
    """Mask what `build_psf` found saturated, which would pass for bright galaxies."""
    stars = stars[stars["reason"] == "saturated"]
    if not len(stars):
        return frame
    mask = np.zeros(frame.shape, bool)
    rows, columns = (
        (np.rint(stars[name]).astype(int)[:, None] + _STEPS[steps]).clip(0, length - 1)
        for name, steps, length in zip(
            "yx", np.nonzero(_DISC), frame.shape, strict=True
        )
    )
    mask[rows, columns] = True
    return replace(frame, masks=(*frame.masks, mask))


def remove_sky(frame: Frame, settings: Settings, threads: int) -> Frame:
    """Return a frame that has no sky, and an error that describes its noise."""
    box = settings.background_box or DEFAULT_BOX
    background = measure_background(frame, box=box, threads=threads)
    if settings.background_box is None:
        background = replace(background, level=np.zeros_like(background.level))
    if settings.noise == "auto":
        frame = _rescale_error(frame, background)
    frame = background.subtract_from(frame)
    if frame.noise is None:
        raise InputError(
            "the image's sky has no noise to measure; give its 1-sigma level as error"
        )
    return frame


def _mask_huge_errors(frame: Frame) -> tuple[Frame, float]:
    """Mask errors such as 1e30, which mean no data; return the whole masked share."""
    tiles = split_into_tiles(frame.shape)
    count, usual, largest = 0, np.inf, 0.0
    for tile in tiles:
        _, error, bad = frame.read(tile)
        count += bad.sum()
        if isinstance(error, np.ndarray) and len(valid := error[~bad]):
            usual = min(usual, np.percentile(valid[::17], 5))
            largest = max(largest, valid.max())
    if largest > _HUGE_ERROR * usual:
        mask = np.zeros(frame.shape, bool)
        for tile in tiles:
            mask[tile] = np.asarray(frame.read(tile).error) > _HUGE_ERROR * usual
        frame, count = replace(frame, masks=(mask,)), mask.sum()
    return frame, count / np.prod(frame.shape)


def _rescale_error(frame: Frame, background: Background) -> Frame:
    """Put a relative weight map on the scale of the sky, for the choice of stars."""
    ratio = background.error_ratio
    if not ratio or 1 / _ERROR_TOLERANCE < ratio < _ERROR_TOLERANCE:
        return frame
    _warn(
        f"the sky's rms is {ratio:.3g} times the error that was given, which was "
        "rescaled to match; check that error, variance and weight are not mixed up"
    )
    return replace(frame, noise_factor=frame.noise_factor * ratio)


def _mask_saturated(frame: Frame, level: float, from_header: bool) -> list[np.ndarray]:
    def find(data: np.ndarray) -> np.ndarray:
        full = (data >= level) & (data < np.inf)
        return ndimage.binary_dilation(full, _DISC) if full.any() else full

    mask, share = _mark(frame, find, _SATURATION_GROWTH)
    if share <= _MOST_SATURATED:
        return [mask] if share else []
    problem = f"a saturation level of {level:g} would mask {share:.0%} of the image"
    if not from_header:
        raise InputError(f"{problem}; give it in the image's units, with the sky in")
    _warn(f"the header is ignored, as {problem}; give the level with --saturation")
    return []


def _find_fill(data: np.ndarray, *, areas: bool) -> np.ndarray:
    """Find values that stand for no data: 1e30 and the like, and constant areas."""
    found = np.abs(data) >= _FILL_VALUE
    if found.any():
        # They are data if the image's unit makes every value that large.
        found &= np.mean(np.abs(data) < _FILL_VALUE / 1e9) > 0.01
    rows = data[::_FLAT_WIDTH]
    runs = ndimage.minimum_filter1d(rows == np.roll(rows, 1, axis=1), _FLAT_WIDTH - 1)
    if areas and runs.any():
        data = np.nan_to_num(data, nan=-np.inf)
        flat = ndimage.minimum_filter(data, _FLAT_WIDTH) == ndimage.maximum_filter(
            data, _FLAT_WIDTH
        )
        found |= ndimage.maximum_filter(flat, _FLAT_WIDTH)
    return found


def _mark(
    frame: Frame, find: Callable[[np.ndarray], np.ndarray], reach: int
) -> tuple[np.ndarray, float]:
    """Apply a local test to the raw pixels; return the mask and the share it covers."""
    mask, count = np.zeros(frame.shape, bool), 0
    for tile in split_into_tiles(frame.shape):
        outer, inner = add_margin(tile, 2 * reach, frame.shape)
        found = find(np.asarray(frame.data[outer], dtype=float))[inner]
        if found.any():
            mask[tile] = found
            count += found.sum()
    return mask, count / mask.size


def _warn(message: str) -> None:
    warnings.warn(message, ShapeletsWarning, stacklevel=3)

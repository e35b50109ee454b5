"""Mask what the pixels' own values show to be no data: fill and saturation."""

from collections.abc import Callable
from functools import partial

import numpy as np
from astropy.table import QTable
from scipy import ndimage

from ..errors import InputError, warn
from .exposure import Exposure
from .smoothing import ALL_MASKED
from .tiles import split_into_tiles

# Charge leaks from a saturated pixel, and interpolation cannot restore a star's core,
# so the hole is made too large for the estimators to fill.
_SATURATION_GROWTH = 3
_STEPS = np.arange(-_SATURATION_GROWTH, _SATURATION_GROWTH + 1)
_DISC = np.hypot(_STEPS, _STEPS[:, None]) < _SATURATION_GROWTH + 0.5
# No real image is this saturated, so such a level is in other units than the pixels.
_MOST_SATURATED = 0.2
# Noise, even in whole counts, never leaves a square this wide all at one value.
_FLAT_WIDTH = 7
# Programs mark missing pixels with 1e30 or more.
_FILL_VALUE = 1e29
# A mask that covers more than this is most often the wrong way round.
_MOSTLY_MASKED = 0.5
# An error this many times the usual one marks a pixel with no data.
_HUGE_ERROR = 1e4


def mask_defects(
    exposure: Exposure, saturation: float | None, *, from_header: bool
) -> Exposure:
    """Mask fill values and saturated pixels, and check that some pixels are left."""
    # Given its error, an image may be a simulation with a flat, noiseless sky.
    fill, share = _mark(
        exposure, partial(_find_fill, areas=exposure.noise is None), _FLAT_WIDTH
    )
    if share == 1 and np.isfinite(exposure.data[:1, :1]).all():
        raise InputError("the image is constant, with no noise; check the file and HDU")
    masks = [fill] if share else []
    if saturation is not None and saturation < np.inf:
        masks += _mask_saturated(exposure, saturation, from_header)
    exposure = exposure.replace(masks=(*exposure.masks, *masks))
    exposure, share = _mask_huge_errors(exposure)
    if share == 1:
        raise InputError(ALL_MASKED)
    if share > _MOSTLY_MASKED:
        warn(
            f"{share:.0%} of the image is masked; if that is wrong, check that the "
            "mask is zero at good pixels, or choose its bad bits with --mask-bits"
        )
    return exposure


def mask_saturated_stars(exposure: Exposure, stars: QTable) -> Exposure:
    """Mask what `build_psf` found saturated, which would pass for bright galaxies."""
    stars = stars[stars["reason"] == "saturated"]
    if not len(stars):
        return exposure
    mask = np.zeros(exposure.shape, bool)
    rows, columns = (
        (np.rint(stars[name]).astype(int)[:, None] + _STEPS[steps]).clip(0, length - 1)
        for name, steps, length in zip(
            "yx", np.nonzero(_DISC), exposure.shape, strict=True
        )
    )
    mask[rows, columns] = True
    return exposure.replace(masks=(*exposure.masks, mask))


def _mask_huge_errors(exposure: Exposure) -> tuple[Exposure, float]:
    """Mask errors such as 1e30, which mean no data; return the whole masked share."""
    tiles = split_into_tiles(exposure.shape)
    count, usual, largest = 0, np.inf, 0.0
    for tile in tiles:
        _, error, bad = exposure.read(tile.region)
        count += bad.sum()
        if isinstance(error, np.ndarray) and len(valid := error[~bad]):
            usual = min(usual, np.percentile(valid[::17], 5))
            largest = max(largest, valid.max())
    if largest > _HUGE_ERROR * usual:
        mask = np.zeros(exposure.shape, bool)
        for tile in tiles:
            mask[tile.region] = (
                np.asarray(exposure.read(tile.region).error) > _HUGE_ERROR * usual
            )
        exposure, count = exposure.replace(masks=(mask,)), mask.sum()
    return exposure, count / np.prod(exposure.shape)


def _mask_saturated(
    exposure: Exposure, level: float, from_header: bool
) -> list[np.ndarray]:
    def find(data: np.ndarray) -> np.ndarray:
        full = (data >= level) & (data < np.inf)
        return ndimage.binary_dilation(full, _DISC) if full.any() else full

    mask, share = _mark(exposure, find, _SATURATION_GROWTH)
    if share <= _MOST_SATURATED:
        return [mask] if share else []
    problem = f"a saturation level of {level:g} would mask {share:.0%} of the image"
    if not from_header:
        raise InputError(f"{problem}; give it in the image's units, with the sky in")
    warn(f"the header is ignored, as {problem}; give the level with --saturation")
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
    exposure: Exposure, find: Callable[[np.ndarray], np.ndarray], reach: int
) -> tuple[np.ndarray, float]:
    """Apply a local test to the raw pixels; return the mask and the share it covers."""
    mask, count = np.zeros(exposure.shape, bool), 0
    for tile in split_into_tiles(exposure.shape):
        outer = tile.grown(2 * reach, exposure.shape)
        found = find(np.asarray(exposure.data[outer.region], dtype=float))[
            tile.within(outer)
        ]
        if found.any():
            mask[tile.region] = found
            count += found.sum()
    return mask, count / mask.size

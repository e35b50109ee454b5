"""Fit a PSF to stamps that the caller has cut out."""

from collections.abc import Sequence
from operator import length_hint
from typing import Any

import numpy as np
from astropy.table import QTable
from numpy.typing import ArrayLike

from ..._typing import ErrorLike
from ...errors import InputError
from ...imaging.exposure import Exposure
from ...imaging.statistics import robust_sigma
from ..field import PSFField
from ..polynomial import bounds_around
from ..stars.stamps import Shapes, Stamps, border_level, measure_shapes
from .fit import fit_stars
from .table import make_star_table, record_fit

#: The most stamps, and the most pixels in all of them, in one fit.
MAX_STAMPS, MAX_PIXELS = 10_000, 30_000_000
# A narrower stamp has no border on which to measure its sky.
_MIN_WIDTH = 5
# A fainter star has no measurable centre.
_MIN_SNR = 5.0


def fit_cutouts(
    stamps: np.ndarray,
    x: ArrayLike,
    y: ArrayLike,
    degree: int | None,
    error: ErrorLike | None,
    mask: ArrayLike | None,
    sky: bool,
) -> tuple[PSFField, QTable]:
    """Do the work of `VaryingShapeletPSF.from_stamps`."""
    position = _checked_positions(x, y, stamps)
    stack = _read_stack(stamps, error, mask)
    shapes = _first_guesses(stack, sky, error is not None)
    reason = np.select(
        [shapes.missing > 0.5, ~(shapes.snr > _MIN_SNR) | np.isnan(shapes.radius)],
        ["masked", "faint"],
        "",
    )
    rows = np.flatnonzero(reason == "")
    if not len(rows):
        raise InputError(
            f"too few stars: none of the {len(reason)} stamps holds an unmasked source "
            f"with S/N above {_MIN_SNR:g} near its middle; check them and the mask"
        )
    reserved = np.zeros(len(rows), bool)
    fit = fit_stars(
        stack.take(rows),
        Shapes(*(column[rows] for column in shapes)),
        position[rows],
        bounds_around(*position.T),
        degree=degree,
        reserved=reserved,
        sky=sky,
    )
    table = make_star_table(np.arange(1, len(reason) + 1), position, shapes, reason)
    record_fit(table, rows, fit, reserved)
    return fit.field, table


def _checked_positions(x: ArrayLike, y: ArrayLike, stamps: np.ndarray) -> np.ndarray:
    count = length_hint(stamps)
    if not count:
        raise InputError("too few stars: there are no stamps; pass at least one")
    shapes = {np.shape(stamp) for stamp in stamps}
    shape = shapes.pop()
    if shapes or len(shape) != 2 or min(shape) < _MIN_WIDTH:
        raise InputError(
            f"stamps must be 2-D images of one shape, at least {_MIN_WIDTH} pixels "
            f"wide, stacked on the first axis; found {sorted({shape, *shapes})[:3]}"
        )
    if count > MAX_STAMPS or count * shape[0] * shape[1] > MAX_PIXELS:
        raise InputError(
            f"{count} stamps of shape {shape} are above the limit of {MAX_STAMPS} "
            f"stamps or {MAX_PIXELS:.0e} pixels; pass the brightest"
        )
    x, y = (np.array(v, dtype=float, ndmin=1) for v in (x, y))
    if x.shape != (count,) or y.shape != (count,) or not np.isfinite([x, y]).all():
        raise InputError(
            f"x and y must each hold a finite position for each of the {count} stamps; "
            f"their shapes are {x.shape} and {y.shape}"
        )
    return np.stack([x, y], axis=1)


def _read_stack(
    stamps: np.ndarray, error: ErrorLike | None, mask: ArrayLike | None
) -> Stamps:
    count, shape = len(stamps), np.shape(stamps[0])
    stack = Stamps(*np.zeros((2, count, *shape)))
    errors, masks = _one_each(error, count, "error"), _one_each(mask, count, "mask")
    for i in range(count):
        data, sigma, bad = Exposure(stamps[i], error=errors[i], mask=masks[i]).read()
        stack.data[i] = data
        stack.weight[i] = ~bad if sigma is None else ~bad / np.square(sigma)
    return stack


def _one_each(values: Any, count: int, name: str) -> Sequence[ArrayLike | None]:
    """Give each stamp its own scalar or map."""
    if values is None or np.ndim(values) in (0, 2):
        return [values] * count
    if len(values) != count:
        raise InputError(
            f"{name} has {len(values)} entries but there are {count} stamps; give one "
            "for each, or one for all"
        )
    return [v.reshape(()) if np.shape(v) == (1, 1) else v for v in values]


def _first_guesses(stack: Stamps, sky: bool, has_error: bool) -> Shapes:
    """Measure each star, starting from the middle at the size of their mean."""
    data, weight = stack
    good = weight > 0
    data = (data - sky * border_level(stack)[:, None, None]) * good
    if not has_error:
        weight = weight / _noise_from_differences(data, good) ** 2
    middle = np.tile((np.array(data.shape[:0:-1]) - 1) / 2, (len(data), 1))
    start = min(data.shape[1:]) / 16
    return measure_shapes(Stamps(data, weight), middle, start)


def _noise_from_differences(data: np.ndarray, good: np.ndarray) -> float:
    """Estimate the noise from the flattest quarter of the pairs of adjacent pixels."""
    steps = np.abs(np.diff(data))[good[..., 1:] & good[..., :-1]]
    noise = robust_sigma(steps, 0.25) / np.sqrt(2) if len(steps) else 0.0
    return float(max(noise, 1e-9 * np.abs(data).max()) or 1.0)

"""Pixel coordinates, boxes and a noise estimate shared by the fits."""

from math import ceil, floor

import numpy as np
from astropy import units as u
from astropy.modeling.parameters import Parameter
from numpy.typing import ArrayLike

from ..errors import InputError
from ..imaging.tiles import Region
from ..models.quantities import with_unit


def in_pixels(value: ArrayLike, name: str) -> np.ndarray:
    """Return lengths as plain numbers, refusing any unit but pixels."""
    try:
        if isinstance(value, tuple):
            return np.array([in_pixels(item, name) for item in value])
        if isinstance(value, Parameter):
            value = with_unit(value.value, value.unit)
        return np.asarray(u.Quantity(value, u.pix, dtype=float).value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be in pixels, not {value!r}") from error


def box_around(x: float, y: float, radius: float, shape: tuple[int, ...]) -> Region:
    """Return the part of an image within ``radius`` of a point; it may be empty."""
    rows, columns = (
        slice(min(max(ceil(c - radius), 0), n), min(max(floor(c + radius) + 1, 0), n))
        for c, n in zip((y, x), shape, strict=True)
    )
    return rows, columns


def robust_sigma(values: np.ndarray) -> float:
    """Return the standard deviation about zero implied by the median size."""
    return float(np.median(np.abs(values)) / 0.6744897501960817)

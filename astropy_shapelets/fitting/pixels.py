"""Lengths that must be in pixels."""

import numpy as np
from astropy import units as u
from astropy.modeling.parameters import Parameter
from numpy.typing import ArrayLike

from ..errors import InputError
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

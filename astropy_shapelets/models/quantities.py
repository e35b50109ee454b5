"""Taking units off the models' arguments, and putting them back on results."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from astropy import units as u
from astropy.modeling.parameters import Parameter
from numpy.typing import ArrayLike

from ..errors import InputError
from ..validation import positive

#: A number or an array, with or without a unit.
Value: TypeAlias = float | np.ndarray | u.Quantity
Unit: TypeAlias = u.UnitBase | None


def with_unit(value: Value, unit: Unit) -> u.Quantity:
    """Attach a unit, if there is one."""
    return value if unit is None else u.Quantity(value, unit)


def as_value(value: Value | Parameter) -> Value:
    """Return a Parameter's number or Quantity, and anything else as it is."""
    return with_unit(value.value, value.unit) if isinstance(value, Parameter) else value


def value_in(value: Value, unit: Unit) -> u.Quantity:
    """Return the number in ``unit``. A bare zero is valid in any unit."""
    if isinstance(value, u.Quantity):
        return value.to_value(unit or u.one)
    if unit is None or not np.any(value):
        return value
    return u.one.to(unit, value)


def split_units(values: Sequence[Value]) -> tuple[list[Value], Unit]:
    """Return the numbers of values of one kind in their first unit, and that unit."""
    unit = next((v.unit for v in values if isinstance(v, u.Quantity)), None)
    if unit is None:
        return list(values), None
    return [value_in(value, unit) for value in values], unit


def common_unit(values: Mapping[str, Value]) -> Unit:
    """Return the first unit among named values, which must all convert to it."""
    unit = next((v.unit for v in values.values() if isinstance(v, u.Quantity)), None)
    for name, value in values.items():
        try:
            value_in(value, unit)
        except u.UnitsError:
            raise u.UnitsError(
                f"{name}={value} needs a unit like {unit}, which its companions have"
            ) from None
    return unit


def finite_number(name: str, value: Value, unit: Unit = None) -> float:
    """Return an argument as a finite float in ``unit``."""
    try:
        number = value_in(as_value(value), unit)
    except u.UnitsError:
        wanted = "no unit" if unit is None else f"a unit like {unit}"
        raise u.UnitsError(f"{name}={value} must have {wanted}") from None
    if np.ndim(number) or np.asarray(number).dtype.kind not in "iuf":
        raise InputError(f"{name} must be one real number, not {value!r}")
    if not np.isfinite(number):
        raise InputError(f"{name} must be finite, not {value}")
    return float(number)


def positive_number(name: str, value: Value, unit: Unit = None) -> float:
    """Return an argument as a finite float above zero, in ``unit``."""
    return positive(name, finite_number(name, value, unit))


def reduced_shear(g1: Value, g2: Value) -> tuple[float, float]:
    """Return a shear as two floats, with a modulus under one."""
    shear = finite_number("g1", g1), finite_number("g2", g2)
    if np.hypot(*shear) >= 1:
        raise InputError(f"the shear {shear} must have a modulus under 1")
    return shear


def real_array(name: str, array: ArrayLike) -> np.ndarray:
    """Return an argument as an array of floats, keeping any unit."""
    if np.iscomplexobj(array) or np.ma.is_masked(array):
        raise InputError(f"{name} must be real numbers, with none masked")
    if getattr(array, "unit", None) is not None:
        return u.Quantity(array, dtype=float)
    return np.asarray(array, float)


def in_pixels(value: ArrayLike | u.Quantity, name: str) -> np.ndarray:
    """Return lengths as plain numbers, refusing any unit but pixels."""
    try:
        if isinstance(value, tuple):
            return np.array([in_pixels(item, name) for item in value])
        return np.asarray(u.Quantity(as_value(value), u.pix, dtype=float).value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be in pixels, not {value!r}") from error


def one_per_pixel(name: str, array: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """Broadcast an argument over the pixels of the data, keeping any unit."""
    try:
        return np.broadcast_to(array, shape, subok=True)
    except ValueError:
        raise InputError(
            f"{name} has shape {np.shape(array)} but the data have shape {shape}; "
            "give one value for each pixel"
        ) from None

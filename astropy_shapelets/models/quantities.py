"""Taking units off the models' arguments, and putting them back on results."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling.parameters import Parameter

from ..errors import InputError


def with_unit(value: Any, unit: u.UnitBase | None) -> Any:
    """Attach a unit, if there is one."""
    return value if unit is None else u.Quantity(value, unit)


def value_in(value: Any, unit: u.UnitBase | None) -> Any:
    """Return the number in ``unit``. A bare zero is valid in any unit."""
    if isinstance(value, u.Quantity):
        return value.to_value(unit or u.one)
    if unit is None or not np.any(value):
        return value
    return u.one.to(unit, value)


def split_units(values: Sequence[Any]) -> tuple[list[Any], u.UnitBase | None]:
    """Return the numbers of values of one kind in their first unit, and that unit."""
    unit = next((v.unit for v in values if isinstance(v, u.Quantity)), None)
    if unit is None:
        return list(values), None
    return [value_in(value, unit) for value in values], unit


def common_unit(values: Mapping[str, Any]) -> u.UnitBase | None:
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


def finite_number(name: str, value: Any, unit: u.UnitBase | None = None) -> float:
    """Return an argument as a finite float in ``unit``."""
    if isinstance(value, Parameter):
        value = with_unit(value.value, value.unit)
    try:
        number = value_in(value, unit)
    except u.UnitsError:
        wanted = "no unit" if unit is None else f"a unit like {unit}"
        raise u.UnitsError(f"{name}={value} must have {wanted}") from None
    if np.ndim(number) or np.asarray(number).dtype.kind not in "iuf":
        raise InputError(f"{name} must be one real number, not {value!r}")
    if not np.isfinite(number):
        raise InputError(f"{name} must be finite, not {value}")
    return float(number)


def positive_number(name: str, value: Any, unit: u.UnitBase | None = None) -> float:
    """Return an argument as a finite float above zero, in ``unit``."""
    number = finite_number(name, value, unit)
    if number <= 0:
        raise InputError(f"{name} must be positive, not {value}")
    return number


def reduced_shear(g1: Any, g2: Any) -> tuple[float, float]:
    """Return a shear as two floats, with a modulus under one."""
    shear = finite_number("g1", g1), finite_number("g2", g2)
    if np.hypot(*shear) >= 1:
        raise InputError(f"the shear {shear} must have a modulus under 1")
    return shear


def real_array(name: str, array: Any) -> np.ndarray:
    """Return an argument as an array of floats, keeping any unit."""
    if np.iscomplexobj(array) or np.ma.is_masked(array):
        raise InputError(f"{name} must be real numbers, with none masked")
    if isinstance(array, u.Quantity) or getattr(array, "unit", None) is not None:
        return u.Quantity(array, dtype=float)
    return np.asarray(array, float)

"""Checks of single arguments, with one wording for the whole package."""

from collections.abc import Collection
from math import inf
from numbers import Integral, Real

from .errors import InputError


def whole_number(name: str, value: object, least: int = 0, most: float = inf) -> int:
    """Return an argument as an `int` from ``least`` to ``most``, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        span = f", {least} or more" if most == inf else f" from {least} to {most}"
        raise InputError(f"{name} must be a whole number{span}, not {value!r}")
    if int(value) > most:
        raise InputError(
            f"{name}={value} is above the limit of {most}; {name} must be a whole "
            f"number from {least} to {most}"
        )
    return int(value)


def positive(name: str, value: object, least: float = 0, most: float = inf) -> float:
    """Return a finite number above zero, from ``least`` to ``most``, or refuse it."""
    number = float(value) if isinstance(value, Real) else -inf
    if not (0 < number < inf and least <= number <= most):
        span = f" of at least {least:g}" if least else ""
        span += f", at most {most:g}" if most < inf else ""
        raise InputError(f"{name} must be a positive number{span}, not {value!r}")
    return number


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Return an argument that is one of some words, or refuse it."""
    if not isinstance(value, str) or value not in choices:
        *first, last = choices
        raise InputError(f"{name} must be {', '.join(first)} or {last}, not {value!r}")
    return value

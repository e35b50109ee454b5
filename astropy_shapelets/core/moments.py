"""Unweighted moments of shapelet expansions.

Vectors are on the last axis, and ``beta`` broadcasts against the axes before it.
"""

from functools import cache
from math import pi, sqrt

import numpy as np
from numpy.typing import ArrayLike

from .indexing import indices, order_of

#: The powers of x and y in the moments up to second order.
MOMENT_POWERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))


@cache
def moment_weights_1d(n_max: int, power: int = 0) -> np.ndarray:
    """Return the integrals of ``x**power B_n(x)`` for ``beta = 1``, read-only.

    For another scale, multiply by ``beta ** (power + 1/2)``.
    """
    n = np.arange(n_max + 1)
    if power == 0:
        weights = np.zeros(n_max + 1)
        steps = np.sqrt((n[2::2] - 1) / n[2::2])
        weights[::2] = sqrt(2) * pi**0.25 * np.cumprod(np.r_[1.0, steps])
    else:
        lower = np.r_[0.0, moment_weights_1d(n_max + 1, power - 1)]
        weights = np.sqrt(n / 2) * lower[:-2] + np.sqrt((n + 1) / 2) * lower[2:]
    weights.flags.writeable = False
    return weights


def moment_weights(n_max: int, x_power: int = 0, y_power: int = 0) -> np.ndarray:
    """Return the vector of integrals of ``x**x_power y**y_power B`` for ``beta = 1``.

    For another scale, multiply by ``beta ** (x_power + y_power + 1)``.
    """
    n1, n2 = indices(n_max)
    return moment_weights_1d(n_max, x_power)[n1] * moment_weights_1d(n_max, y_power)[n2]


def _moment(vector: np.ndarray, x_power: int, y_power: int) -> np.ndarray:
    return vector @ moment_weights(order_of(vector.shape[-1]), x_power, y_power)


def _mean(vector: np.ndarray, x_power: int, y_power: int) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return _moment(vector, x_power, y_power) / _moment(vector, 0, 0)


def flux(vector: np.ndarray, beta: ArrayLike = 1.0) -> np.ndarray:
    """Return the integral over the plane."""
    return np.multiply(_moment(vector, 0, 0), beta)


def centroid(
    vector: np.ndarray, beta: ArrayLike = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the centroid ``(x, y)`` from the basis centre; not finite at zero flux."""
    return (
        np.multiply(_mean(vector, 1, 0), beta),
        np.multiply(_mean(vector, 0, 1), beta),
    )


def second_moments(
    vector: np.ndarray, beta: ArrayLike = 1.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return ``(xx, xy, yy)`` about the centroid, divided by the flux."""
    x, y = centroid(vector)
    area = np.square(beta)
    with np.errstate(invalid="ignore"):
        return (
            (_mean(vector, 2, 0) - x * x) * area,
            (_mean(vector, 1, 1) - x * y) * area,
            (_mean(vector, 0, 2) - y * y) * area,
        )


def centroid_and_moments(
    vector: np.ndarray, beta: ArrayLike, jacobian: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return `centroid` and `second_moments` in a distorted basis, as five values.

    ``jacobian``, on its first two axes, takes the round basis to the distorted one.
    """
    (a, b), (c, d) = jacobian
    (x, y), (xx, xy, yy) = centroid(vector, beta), second_moments(vector, beta)
    with np.errstate(invalid="ignore"):
        return (
            a * x + b * y,
            c * x + d * y,
            a * a * xx + 2 * a * b * xy + b * b * yy,
            a * c * xx + (a * d + b * c) * xy + b * d * yy,
            c * c * xx + 2 * c * d * xy + d * d * yy,
        )

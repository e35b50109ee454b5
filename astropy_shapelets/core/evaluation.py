"""The values of an expansion at points, and their derivatives."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .basis import basis_1d, basis_2d
from .indexing import order_of, resized, to_square
from .operators import gradient_matrices

#: Scattered points are taken this many at a time, which keeps them in the cache.
_CHUNK = 8192


def offsets(x: ArrayLike, center: ArrayLike) -> np.ndarray:
    """Return ``x - center``, kept finite so that the basis is zero at infinity."""
    return np.clip(np.subtract(x, center), -1e100, 1e100)


def weighted_sum(coefficients: Sequence[ArrayLike], basis: np.ndarray) -> np.ndarray:
    """Sum basis functions, on a first axis, with coefficients that broadcast."""
    terms = (term * value for value, term in zip(coefficients, basis, strict=True))
    return sum(terms, np.zeros(()))


def _collapsed(values: np.ndarray) -> np.ndarray:
    """Shrink to length one each axis along which nothing changes."""
    for axis in range(values.ndim):
        first = values[(slice(None),) * axis + (slice(1),)]
        if (values == first).all():
            values = first
    return values


def evaluate_2d(
    vector: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    beta: float,
    center: tuple[float, float] = (0.0, 0.0),
) -> np.ndarray:
    """Evaluate one expansion at ``(x, y)``.

    A rectangular grid is recognised, and costs two small matrix products.
    """
    square = to_square(vector)
    n_max = len(square) - 1
    shape = np.broadcast_shapes(x.shape, y.shape)

    def bases(u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        along_x = basis_1d(offsets(u.ravel(), center[0]), n_max, beta)
        return along_x, square @ basis_1d(offsets(v.ravel(), center[1]), n_max, beta)

    x, y = np.broadcast_to(x, shape), np.broadcast_to(y, shape)
    if len(shape) == 2:
        u, v = _collapsed(x), _collapsed(y)
        if u.shape == (1, shape[1]) and v.shape == (shape[0], 1):
            along_x, along_y = bases(u, v)
            return along_y.T @ along_x
        if u.shape == (shape[0], 1) and v.shape == (1, shape[1]):
            along_x, along_y = bases(u, v)
            return along_x.T @ along_y
    x, y = x.ravel(), y.ravel()
    out = np.empty(x.size)
    for start in range(0, x.size, _CHUNK):
        part = slice(start, start + _CHUNK)
        out[part] = np.einsum("np,np->p", *bases(x[part], y[part]))
    return out.reshape(shape)


def derivatives_2d(
    vector: np.ndarray, x: float | np.ndarray, y: float | np.ndarray, beta: float
) -> tuple[np.ndarray, ...]:
    """Return the derivatives of one expansion at offsets ``(x, y)``.

    They are with respect to x, y, ``beta`` and, on a first axis, the coefficients.
    """
    n_max = order_of(len(vector)) + 1
    padded = resized(vector, n_max)
    basis = basis_2d(x, y, n_max, beta)
    vectors = [padded, *(matrix @ padded for matrix in gradient_matrices(n_max, beta))]
    value, d_x, d_y = np.tensordot(vectors, basis, 1)
    return d_x, d_y, -(value + x * d_x + y * d_y) / beta, basis[: len(vector)]

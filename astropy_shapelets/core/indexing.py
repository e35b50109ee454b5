"""The order of 2-D coefficients in a vector.

Vectors run by total order, and within an order by falling ``n1``: (0, 0), (1, 0),
(0, 1), (2, 0), (1, 1), (0, 2), ... A lower-order vector is therefore a prefix of
a higher-order one.
"""

from functools import cache
from math import isqrt

import numpy as np

from ..errors import InputError
from ..validation import whole_number

#: The highest order of any model or transform.
MAX_ORDER = 150


def checked_order(n_max: object, limit: int = MAX_ORDER, name: str = "n_max") -> int:
    """Return ``n_max`` as an `int`, or refuse it before anything is allocated."""
    return whole_number(name, n_max, 0, limit)


def n_coefficients(n_max: int) -> int:
    """Return the number of coefficients with ``n1 + n2 <= n_max``."""
    return (n_max + 1) * (n_max + 2) // 2


def order_of(length: int) -> int:
    """Return the ``n_max`` of a coefficient vector of this length."""
    n_max = (isqrt(8 * length + 1) - 3) // 2
    if n_max < 0 or n_coefficients(n_max) != length:
        raise InputError(f"{length} is not the length of a coefficient vector")
    return n_max


def position(n1: int, n2: int) -> int:
    """Return the place of coefficient ``(n1, n2)`` in a vector."""
    return n_coefficients(n1 + n2 - 1) + n2


@cache
def indices(n_max: int) -> tuple[np.ndarray, np.ndarray]:
    """Return read-only arrays of ``n1`` and ``n2`` in vector order."""
    total, n2 = np.tril_indices(n_max + 1)
    n1 = total - n2
    n1.flags.writeable = n2.flags.writeable = False
    return n1, n2


def coefficient_indices(n_max: int) -> tuple[np.ndarray, np.ndarray]:
    """Return ``n1`` and ``n2`` for each element of a coefficient vector.

    The package's matrices act on such vectors: ``model.coefficients[n1, n2]``.

    Parameters
    ----------
    n_max : int
        Highest order.

    Returns
    -------
    n1, n2 : `~numpy.ndarray`
        By total order, and within an order by falling ``n1``.

    Examples
    --------
    >>> coefficient_indices(2)
    (array([0, 1, 0, 2, 1, 0]), array([0, 0, 1, 0, 1, 2]))
    """
    n1, n2 = indices(checked_order(n_max))
    return n1.copy(), n2.copy()


def to_vector(square: np.ndarray) -> np.ndarray:
    """Pack arrays indexed ``[..., n1, n2]`` into vectors."""
    n1, n2 = indices(square.shape[-1] - 1)
    return square[..., n1, n2]


def to_square(vector: np.ndarray) -> np.ndarray:
    """Unpack vectors into arrays indexed ``[..., n1, n2]``."""
    n_max = order_of(vector.shape[-1])
    n1, n2 = indices(n_max)
    square = np.zeros((*vector.shape[:-1], n_max + 1, n_max + 1), vector.dtype)
    square[..., n1, n2] = vector
    return square


def resized(vector: np.ndarray, n_max: int) -> np.ndarray:
    """Return a copy of vectors, cut or padded with zeros to order ``n_max``."""
    out = np.zeros((*vector.shape[:-1], n_coefficients(n_max)), vector.dtype)
    common = min(out.shape[-1], vector.shape[-1])
    out[..., :common] = vector[..., :common]
    return out


def order_slice(n: int) -> slice:
    """Return the part of a vector that holds total order ``n``."""
    return slice(n_coefficients(n - 1), n_coefficients(n))

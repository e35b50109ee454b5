r"""Polar shapelets, and their exact relation to the Cartesian ones.

The convention is that of Massey & Refregier (2005): ``f = sum f_nm chi_nm`` with

.. math::

    \chi_{n,m} = \frac{(-1)^q}{\beta} \sqrt{\frac{q!}{\pi (q + |m|)!}}
    \left(\frac{r}{\beta}\right)^{|m|} L_q^{|m|}\left(\frac{r^2}{\beta^2}\right)
    e^{-r^2 / 2\beta^2} e^{-im\theta}, \qquad q = (n - |m|) / 2.

Turning an object anticlockwise by ``angle`` multiplies ``f_nm`` by
``exp(+i m angle)``. So ``f_22 = (f_20 - f_02) / 2 + i f_11 / sqrt(2)``, in Cartesian
coefficients, has the phase of ``g1 + i g2``; and every ``f_n0`` adds to the flux.

Polar vectors run by ``n``, and within an order by falling ``m``.

GalSim's ``b_pq`` are in units of flux, and have the opposite phase:
``b_pq = 2 sqrt(pi) beta conj(f_nm)`` with ``n = p + q`` and ``m = p - q``. Its ``bvec``
holds, for ``m >= 0`` in our order, the real and then any imaginary part.
"""

from functools import cache
from math import pi, sqrt

import numpy as np
from scipy.linalg import block_diag

from .indexing import indices, order_of, order_slice


def polar_indices(n_max: int) -> tuple[np.ndarray, np.ndarray]:
    """Return ``n`` and ``m`` of each element of a polar vector."""
    right, left = indices(n_max)
    return right + left, right - left


@cache
def _real_block(n: int) -> np.ndarray:
    """Return the block of order ``n`` without its phases.

    Each circular state is raised from both of its parents and the two are averaged,
    which keeps the recurrence stable; the closed form is an alternating sum.
    """
    if n == 0:
        return np.ones((1, 1))
    below = _real_block(n - 1)
    rising = np.sqrt(np.arange(1, n + 1))
    along_x = np.pad(below * rising[::-1], ((0, 0), (0, 1)))
    along_y = np.pad(below * rising, ((0, 0), (1, 0)))
    block = np.zeros((n + 1, n + 1))
    block[:-1] += rising[::-1, None] * (along_x + along_y)
    block[1:] += rising[:, None] * (along_x - along_y)
    return block / (n * sqrt(2))


def _phases(n: int) -> np.ndarray:
    """Return ``i ** n2`` for the Cartesian states of order ``n``."""
    return np.array([1, 1j, -1, -1j])[np.arange(n + 1) % 4]


def polar_matrix(n_max: int) -> np.ndarray:
    """Return the unitary ``M`` with ``polar = M @ cartesian``."""
    return block_diag(*(_real_block(n) * _phases(n) for n in range(n_max + 1)))


def to_polar(vector: np.ndarray) -> np.ndarray:
    """Convert Cartesian vectors, on the last axis, to polar ones."""
    out = np.empty(vector.shape, complex)
    for n in range(order_of(vector.shape[-1]) + 1):
        part = order_slice(n)
        out[..., part] = (vector[..., part] * _phases(n)) @ _real_block(n).T
    return out


def from_polar(polar: np.ndarray) -> np.ndarray:
    """Return the Cartesian vectors of the real part of polar expansions."""
    out = np.empty(polar.shape)
    for n in range(order_of(polar.shape[-1]) + 1):
        part = order_slice(n)
        out[..., part] = ((polar[..., part] @ _real_block(n)) * _phases(n).conj()).real
    return out


def _stored(m: np.ndarray) -> np.ndarray:
    """Return which of the real and imaginary parts GalSim keeps."""
    return np.stack([m >= 0, m > 0], axis=-1)


def to_bvec(vector: np.ndarray, beta: float) -> np.ndarray:
    """Return GalSim's ``bvec`` for a coefficient vector."""
    _, m = polar_indices(order_of(len(vector)))
    b = 2 * sqrt(pi) * beta * to_polar(vector).conj()
    return np.stack([b.real, b.imag], axis=-1)[_stored(m)]


def from_bvec(bvec: np.ndarray, beta: float) -> np.ndarray:
    """Return the coefficient vector for GalSim's ``bvec``."""
    _, m = polar_indices(order_of(len(bvec)))
    parts = np.zeros((len(bvec), 2))
    parts[_stored(m)] = bvec
    with_conjugates = np.where(m > 0, 2, 1) * (parts[:, 0] - 1j * parts[:, 1])
    return from_polar(with_conjugates) / (2 * sqrt(pi) * beta)

"""Conversion between our coefficients and those of ``galsim.Shapelet``.

GalSim's ``b_pq`` are polar, in units of flux, and have the opposite phase:
``b_pq = 2 sqrt(pi) beta conj(f_nm)`` with ``n = p + q`` and ``m = p - q``. Its ``bvec``
holds, for ``m >= 0`` in our polar order, the real and then any imaginary part.
"""

from math import pi, sqrt

import numpy as np

from ..core.indexing import order_of
from ..core.polar import from_polar, polar_indices, to_polar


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

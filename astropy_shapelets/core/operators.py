"""Ladder operators, and the first-order transformations built from them.

All are sparse square matrices that act on coefficient vectors of order ``n_max``.
A result is complete only up to order ``n_max`` minus the number of ladder steps.
"""

from math import sqrt

import numpy as np
from scipy.sparse import csr_array

from .indexing import indices, n_coefficients, position


def lowering_matrices(n_max: int) -> tuple[csr_array, csr_array]:
    """Return the lowering operators along x and y; their transposes raise."""
    size = n_coefficients(n_max)
    n1, n2 = indices(n_max)

    def along(n: np.ndarray, dx: int, dy: int) -> csr_array:
        (columns,) = np.nonzero(n)
        rows = np.array([position(n1[c] - dx, n2[c] - dy) for c in columns], int)
        return csr_array((np.sqrt(n[columns]), (rows, columns)), shape=(size, size))

    return along(n1, 1, 0), along(n2, 0, 1)


def shear_matrices(n_max: int) -> tuple[csr_array, csr_array]:
    """Return ``S1, S2``: a weak shear changes ``f`` by ``(g1 S1 + g2 S2) f``."""
    a1, a2 = lowering_matrices(n_max)
    down1, down2 = (a1 @ a1 - a2 @ a2) / 2, a1 @ a2
    return csr_array(down1.T - down1), csr_array(down2.T - down2)


def gradient_matrices(n_max: int, beta: float = 1.0) -> tuple[csr_array, csr_array]:
    """Return ``Dx, Dy``: moving the basis centre by ``dx`` adds ``dx Dx f``."""
    a1, a2 = lowering_matrices(n_max)
    scale = sqrt(2) * beta
    return csr_array((a1 - a1.T) / scale), csr_array((a2 - a2.T) / scale)

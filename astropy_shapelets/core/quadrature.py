"""Gauss-Hermite quadrature, which is exact for products of basis functions."""

from functools import cache

import numpy as np
from scipy.special import roots_hermite

from .basis import basis_1d


@cache
def _unit_rule(n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    nodes = roots_hermite(n_nodes)[0]
    # This form has the Gaussian divided out already, so no weight underflows.
    return nodes, 1 / np.sum(basis_1d(nodes, n_nodes - 1) ** 2, axis=0)


def product_rule(degree: int, *scales: float) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights that integrate a product of basis functions exactly.

    ``scales`` are those of the factors, and ``degree`` is the sum of their orders.
    """
    nodes, weights = _unit_rule(degree // 2 + 1)
    width = np.sqrt(2 / sum(scale**-2.0 for scale in scales))
    return width * nodes, width * weights

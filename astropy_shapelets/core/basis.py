"""The orthonormal Gauss-Hermite basis, its Fourier transform and its quadrature."""

from functools import cache
from math import pi, sqrt

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erf, roots_hermite

from .indexing import indices


def basis_1d(x: ArrayLike, n_max: int, beta: ArrayLike = 1.0) -> np.ndarray:
    """Evaluate ``B_0 ... B_n_max`` at offsets ``x`` from the centre.

    The recurrence acts on the normalised functions, so nothing overflows at
    high order.

    Parameters
    ----------
    x : array_like
        Offsets. Single precision is kept if ``beta`` is a float or single too.
    n_max : int
        Highest order.
    beta : array_like
        Scale, broadcast against ``x``.

    Returns
    -------
    basis : `~numpy.ndarray`
        The order is on a new first axis.
    """
    u = np.true_divide(x, beta)
    out = np.empty((n_max + 1, *u.shape), u.dtype)
    out[0] = np.exp(-0.5 * u * u) / np.sqrt(np.multiply(beta, sqrt(pi)))
    if n_max > 0:
        out[1] = sqrt(2) * u * out[0]
    for n in range(2, n_max + 1):
        out[n] = sqrt(2 / n) * u * out[n - 1] - sqrt((n - 1) / n) * out[n - 2]
    return out


def integrated_basis_1d(x: ArrayLike, n_max: int, beta: ArrayLike = 1.0) -> np.ndarray:
    """Integrate the basis over unit pixels centred at ``x``, as `basis_1d`."""
    edges = np.stack([np.true_divide(np.add(x, half), beta) for half in (-0.5, 0.5)])
    at_edges = basis_1d(edges, max(n_max - 1, 0))
    rise = at_edges[:, 1] - at_edges[:, 0]
    out = np.empty((n_max + 1, *edges.shape[1:]), edges.dtype)
    out[0] = pi**0.25 / sqrt(2) * (erf(edges[1] / sqrt(2)) - erf(edges[0] / sqrt(2)))
    for n in range(1, n_max + 1):
        out[n] = -sqrt(2 / n) * rise[n - 1]
        if n > 1:
            out[n] += sqrt((n - 1) / n) * out[n - 2]
    return out * np.sqrt(beta)


def fourier_basis_1d(k: ArrayLike, n_max: int, beta: float = 1.0) -> np.ndarray:
    """Return the integral of ``B_n(x) exp(-i k x)``, with the order first."""
    real = sqrt(2 * pi) * basis_1d(k, n_max, 1 / beta)
    phase = np.array([1, -1j, -1, 1j])[np.arange(n_max + 1) % 4]
    return phase.reshape(-1, *(1,) * np.ndim(k)) * real


def basis_2d(
    x: ArrayLike, y: ArrayLike, n_max: int, beta: ArrayLike = 1.0
) -> np.ndarray:
    """Evaluate the 2-D basis at offsets ``(x, y)``, in vector order on a first axis."""
    n1, n2 = indices(n_max)
    x, y = np.broadcast_arrays(x, y)
    return basis_1d(x, n_max, beta)[n1] * basis_1d(y, n_max, beta)[n2]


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

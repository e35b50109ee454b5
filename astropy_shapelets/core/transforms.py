"""Finite transformations of coefficient vectors, exact to the order returned.

Each acts about the basis centre, on vectors along the last axis. Lengths are in
units of ``beta``.
"""

import numpy as np

from .basis import basis_1d, product_rule
from .indexing import indices, order_of, resized, to_square, to_vector
from .polar import from_polar, polar_indices, to_polar


def overlap_matrix(
    n_new: int, n_old: int, scale: float = 1.0, offset: float = 0.0
) -> np.ndarray:
    """Return the integrals of ``B_n(x; 1) B_m(x - offset; scale)``, as ``[n, m]``."""
    x, weights = product_rule(n_new + n_old, 1.0, scale)
    x = x + offset / (1 + scale**2)
    return (basis_1d(x, n_new) * weights) @ basis_1d(x - offset, n_old, scale).T


def rotate(vector: np.ndarray, angle: float) -> np.ndarray:
    """Turn the object anticlockwise by ``angle`` radians. The order is unchanged."""
    _, m = polar_indices(order_of(vector.shape[-1]))
    return from_polar(to_polar(vector) * np.exp(1j * m * angle))


def flip(vector: np.ndarray, axis: int) -> np.ndarray:
    """Reverse x (``axis=0``) or y (``axis=1``)."""
    return vector * (1 - 2 * (indices(order_of(vector.shape[-1]))[axis] % 2))


def stretch(
    vector: np.ndarray,
    n_max: int,
    scale: tuple[float, float] = (1.0, 1.0),
    offset: tuple[float, float] = (0.0, 0.0),
) -> np.ndarray:
    """Stretch the object along x and y, keeping its flux, and then move it."""
    order = order_of(vector.shape[-1])
    along_x, along_y = (
        overlap_matrix(n_max, order, s, d) / np.sqrt(s)
        for s, d in zip(scale, offset, strict=True)
    )
    return to_vector(along_x @ to_square(vector) @ along_y.T)


def rebase(
    vector: np.ndarray,
    n_max: int,
    beta: float,
    new_beta: float,
    offset: tuple[float, float] = (0.0, 0.0),
) -> np.ndarray:
    """Expand the same object at scale ``new_beta``, about a centre moved by ``offset``.

    Here ``offset`` has the unit of the two scales.
    """
    ratio = beta / new_beta
    shift = -offset[0] / new_beta, -offset[1] / new_beta
    return ratio * stretch(vector, n_max, (ratio, ratio), shift)


def shear_jacobian(g1: float | np.ndarray, g2: float | np.ndarray) -> np.ndarray:
    """Return the matrix, of unit determinant, that moves points under a shear."""
    return np.array([[1 + g1, g2], [g2, 1 - g1]]) / np.sqrt(1 - g1**2 - g2**2)


def distort(vector: np.ndarray, n_max: int, jacobian: np.ndarray) -> np.ndarray:
    """Move the light at each point ``p`` to ``jacobian @ p``, keeping the flux."""
    after, scale, before = np.linalg.svd(jacobian)
    stretched = stretch(_orthogonal(vector, before), n_max, tuple(scale))
    return _orthogonal(stretched, after)


def _orthogonal(vector: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Apply a rotation or a reflection."""
    if np.linalg.det(matrix) < 0:
        vector = flip(vector, 1)
    return rotate(vector, np.arctan2(matrix[1, 0], matrix[0, 0]))


def flex(vector: np.ndarray, n_max: int, first: complex, second: complex) -> np.ndarray:
    """Lens one vector by the flexions ``F = d kappa`` and ``G = d gamma``.

    With ``d = d/dx + i d/dy``, the image at ``z = x + i y`` shows the source at
    ``z - (conj(F) z^2 + 2 F |z|^2 + G conj(z)^2) / 4``.
    """
    order = order_of(vector.shape[-1])
    nodes, weights = product_rule(2 * (n_max + order), 1.0, 1.0)
    z = nodes[:, None] + 1j * nodes
    bend = np.conj(first) * z**2 + 2 * first * abs(z) ** 2 + second * z.conj() ** 2
    source = z - bend / 4
    rows = np.tensordot(to_square(vector), basis_1d(source.imag, order), 1)
    image = np.sum(basis_1d(source.real, order) * rows, axis=0)
    project = basis_1d(nodes, n_max) * weights
    return to_vector(project @ image @ project.T)


def tail_share(vector: np.ndarray) -> np.ndarray:
    """Return, for each order, the share of one vector's norm that lies above it."""
    peak = np.abs(vector).max()
    n, _ = polar_indices(order_of(vector.shape[-1]))
    if not 0 < peak < np.inf:
        return np.zeros(n[-1] + 1)
    power = np.cumsum(np.bincount(n, (vector / peak) ** 2)[::-1])[::-1]
    return np.sqrt(np.r_[power[1:], 0.0] / power[0])


def trim(vector: np.ndarray, tolerance: float, n_min: int = 0) -> np.ndarray:
    """Cut one vector at the lowest order that loses under ``tolerance`` of its norm."""
    return resized(vector, max(n_min, int(np.argmax(tail_share(vector) <= tolerance))))

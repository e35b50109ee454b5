"""The modes in which a PSF is fitted to stars."""

from dataclasses import dataclass
from math import pi, sqrt

import numpy as np
from scipy.linalg import block_diag

from ...core.indexing import indices
from ...core.polar import polar_indices, polar_matrix
from ...core.transforms import overlap_matrix
from ..scales import Scales

# Each component's scale in units of the stars' radius, its order, and its share of the
# flux of a typical PSF. A ratio near 2 lets a few Gaussians follow a power-law wing.
_LADDER = (
    (1.0, 10, 0.65),
    (0.6, 4, 0.05),
    (1.8, 6, 0.25),
    (3.4, 4, 0.04),
    (6.0, 0, 0.01),
)
# A component wider than this share of the stamp could not be told from the sky.
_WIDEST = 0.27


@dataclass(frozen=True)
class Modes:
    """A typical PSF, and changes to it that keep its weighted flux and centroid.

    Attributes
    ----------
    scales : Scales
        The first is matched to the stars.
    start : `~numpy.ndarray`
        The coefficients of the typical PSF.
    matrix : `~numpy.ndarray`
        Each column is a real polar shapelet, as strong as a Gaussian of unit flux, less
        the first component's Gaussian and dipoles that overlap with it.
    ratio, n, m : `~numpy.ndarray`
        Each mode's scale over the first, its order, and the size of its spin.
    """

    scales: Scales
    start: np.ndarray
    matrix: np.ndarray
    ratio: np.ndarray
    n: np.ndarray
    m: np.ndarray


def choose_modes(radius: float, width: int) -> Modes:
    """Return the modes for stars of this Gaussian radius, on stamps this wide."""
    rungs = [r for r in _LADDER if r[0] <= 1 or r[0] * radius < _WIDEST * width]
    ratios, orders, shares = zip(*rungs, strict=True)
    scales = Scales(tuple(radius * ratio for ratio in ratios), orders)
    sizes = [part.stop - part.start for part in scales.parts]
    ratio = np.repeat(ratios, sizes)
    n, m = np.concatenate([polar_indices(order) for order in orders], axis=1)
    matrix = block_diag(*map(_real_polar, orders)) / (2 * sqrt(pi) * radius * ratio)
    share = np.repeat(shares, sizes) / sum(shares)
    start = matrix @ (share * (n == 0))
    # Let the first quadrupoles shear and dilate the whole PSF. Were they the core's
    # alone, it would take up the ellipticity of wings too faint to measure.
    for column in np.flatnonzero((ratio == 1) & (n == 2)):
        matrix[:, column] = matrix @ (share * (n == 2) * (m == m[column]))

    held = _core_overlaps(scales) @ matrix
    matrix = matrix[:, 3:] - matrix[:, :3] @ np.linalg.solve(held[:, :3], held[:, 3:])
    return Modes(scales, start, matrix, ratio[3:], n[3:], np.abs(m[3:]))


def _real_polar(n_max: int) -> np.ndarray:
    """Return, as orthonormal columns, the cosine and sine polar shapelets."""
    rows, m = polar_matrix(n_max), polar_indices(n_max)[1][:, None]
    return (np.where(m >= 0, rows.real, rows.imag) * np.where(m, sqrt(2), 1)).T


def _core_overlaps(scales: Scales) -> np.ndarray:
    """Return each function's overlap with the first three: a Gaussian and dipoles."""
    pieces = []
    for beta, n_max in zip(scales.betas, scales.orders, strict=True):
        even, odd = overlap_matrix(1, n_max, beta / scales.betas[0])
        n1, n2 = indices(n_max)
        pieces.append([even[n1] * even[n2], odd[n1] * even[n2], even[n1] * odd[n2]])
    return np.concatenate(pieces, axis=1)

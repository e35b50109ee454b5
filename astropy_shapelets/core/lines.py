"""One-dimensional expansions: their best Gaussian, and fits to samples."""

from math import sqrt

import numpy as np

from ..errors import InputError
from .basis import basis_1d

#: A Gaussian is searched for among this many widths, and at most this many centres.
_N_WIDTHS = 24
_N_CENTERS = 64


def derivatives_1d(
    vector: np.ndarray, x: np.ndarray, beta: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the derivatives at offsets ``x`` by x, ``beta`` and the coefficients."""
    basis = basis_1d(x, len(vector), beta)
    steps = np.sqrt(np.arange(1, len(vector) + 1) / 2) / beta
    slope = np.r_[steps[:-1] * vector[1:], 0, 0] - np.r_[0, steps * vector]
    value, d_x = np.tensordot([np.r_[vector, 0], slope], basis, 1)
    return d_x, -(value / 2 + x * d_x) / beta, basis[:-1]


def coarse_gaussian(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> tuple[float, float]:
    """Return the centre and sigma, from a grid, that explain the most of ``y``."""
    spacing = np.median(np.diff(np.unique(x)))
    strongest = np.argsort(np.abs(y * weights))[-_N_CENTERS // 2 :]
    centers = np.r_[x[strongest], np.linspace(x.min(), x.max(), _N_CENTERS // 2)]
    widths = np.geomspace(0.7 * spacing, np.ptp(x) / 2, _N_WIDTHS)
    gains = []
    for width in widths:
        shapes = basis_1d(x - centers[:, None], 0, width)[0] * weights
        norms = np.maximum(np.linalg.norm(shapes, axis=1), np.finfo(float).tiny)
        gains.append(np.abs(shapes @ (y * weights)) / norms)
    row, column = np.unravel_index(np.argmax(gains), np.shape(gains))
    return centers[column], widths[row]


def best_gaussian(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> tuple[float, float]:
    """Return the centre and sigma of the least-squares Gaussian, of either sign.

    ``weights`` are inverse errors. No scale of the three arrays matters.
    """
    from scipy.optimize import least_squares

    if len(np.unique(x)) < 3 or not np.any(y):
        raise InputError(
            "a line needs three or more good samples, not all zero; widen the region"
        )
    y, weights = y / np.abs(y).max(), weights / weights.max()
    center, width = coarse_gaussian(x, y, weights)
    t = (x - center) / width

    def residuals(p: np.ndarray) -> np.ndarray:
        return (p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) - y) * weights

    def jacobian(p: np.ndarray) -> np.ndarray:
        v = (t - p[1]) / p[2]
        shape = np.exp(-0.5 * v**2) * weights
        return np.transpose(
            [shape, shape * p[0] * v / p[2], shape * p[0] * v**2 / p[2]]
        )

    start = [y[np.argmin(np.abs(t))], 0.0, 1.0]
    bounds = [-np.inf, t.min() - 1, 0.1], [np.inf, t.max() + 1, sqrt(2) * np.ptp(t)]
    tight = {"xtol": 1e-13, "ftol": 1e-15, "gtol": 1e-14}
    _, shift, ratio = least_squares(residuals, start, jacobian, bounds, **tight).x
    return center + width * shift, width * ratio


def solve_linear(
    design: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Fit ``y = design @ c``; return ``c``, its covariance and chi-squared."""
    left, singular, right = np.linalg.svd(
        design * weights[:, None], full_matrices=False
    )
    if len(y) < design.shape[1] or singular[-1] <= 1e-10 * singular[0]:
        raise InputError(
            f"{len(y)} samples do not determine the {design.shape[1]} coefficients of "
            "this line; lower n_max or widen the region"
        )
    inverse = right.T / singular
    vector = inverse @ (left.T @ (y * weights))
    chi2 = np.sum(((design @ vector - y) * weights) ** 2)
    return vector, inverse @ inverse.T, float(chi2)

"""Evaluate a star on the few pixels of a photometric fit, in as few calls as possible.

At this size the time goes into NumPy's overheads. So all the scales are padded to one
order, the Hermite functions are expanded in powers, and a star's value and slopes come
from one calculation that is remembered for the fitter's next call.
"""

from functools import lru_cache
from math import factorial, pi, sqrt

import numpy as np
from numpy.polynomial.hermite import herm2poly

from ..core.indexing import indices, order_of
from .polynomial import REACH, Bounds, derivative_matrices
from .scales import Scales

#: The most points for which results are remembered.
FEW_POINTS = 4096
# Beyond this many scales from the centre the Gaussian underflows.
_FAR = 40.0


class StarEvaluator:
    """The coefficients of a `PSFField`, arranged for speed."""

    def __init__(
        self, scales: Scales, coefficients: np.ndarray, bounds: Bounds
    ) -> None:
        degree, n_max = order_of(len(coefficients)), max(scales.orders) + 1
        self._bounds = bounds
        self._exponents = np.transpose(indices(degree)).tolist()
        self._inverse_betas = 1 / np.reshape(scales.betas, (-1, 1, 1))
        self._shape = 3, len(scales.betas), n_max + 1, n_max + 1

        powers = _hermite_powers(n_max)
        plain, moved = (
            (powers.T @ squares @ powers * self._inverse_betas).mT
            for squares in (
                scales.squares(coefficients, n_max),
                -scales.raised.squares(coefficients @ scales.gradients.mT),
            )
        )
        flux = coefficients @ scales.flux_weights
        # Far from the field the polynomial is held constant along one axis or both.
        self._tables = {}
        for free in np.ndindex(2, 2):
            slopes = derivative_matrices(degree, bounds) * np.reshape(free, (2, 1, 1))
            kinds = np.stack([plain, *(moved + np.tensordot(slopes, plain, 1))], axis=1)
            columns = [flux, *(slopes @ flux), kinds.reshape(len(flux), -1)]
            self._tables[free] = np.column_stack(columns)

    def __call__(
        self, x: np.ndarray, y: np.ndarray, x_0: float, y_0: float
    ) -> np.ndarray:
        """Stack a star's values and their derivatives with ``x_0`` and ``y_0``.

        ``x`` and ``y`` are double precision and of one shape. The result may be shared.
        """
        if x.size == 0:
            values = np.empty(0)
        elif x.size <= FEW_POINTS:
            values = _remembered(self, x.tobytes(), y.tobytes(), x_0, y_0)
        else:
            pieces = (
                np.array_split(v.ravel(), x.size // FEW_POINTS + 1) for v in (x, y)
            )
            values = np.hstack(
                [
                    self.at(np.array(xy), None, x_0, y_0)
                    for xy in zip(*pieces, strict=True)
                ]
            )
        return values.reshape(3, *x.shape)

    def at(
        self, points: np.ndarray, places: np.ndarray | None, x_0: float, y_0: float
    ) -> np.ndarray:
        """Evaluate at ``points[axis]``, or at ``places`` in the grid that they span."""
        local = self._local(x_0, y_0)
        u = (points - ((x_0,), (y_0,))) * self._inverse_betas
        u = np.minimum(np.maximum(u, -_FAR), _FAR)
        basis = np.empty((self._shape[-1], *u.shape))
        basis[0], basis[1:] = np.exp(-0.5 * u * u), u
        along_x, along_y = np.multiply.accumulate(basis).transpose(2, 1, 0, 3)
        rows = (local[3:].reshape(self._shape) @ along_x).reshape(3, -1, u.shape[-1])
        along_y = along_y.reshape(rows.shape[1:])
        if places is None:
            values = np.einsum("knp,np->kp", rows, along_y)
        else:
            values = (along_y.T @ rows).reshape(3, -1).take(places, axis=1)
        flux, flux_x, flux_y = local[:3].tolist()
        per_flux = 1 / flux
        quotient_rule = (
            (per_flux, 0, 0),
            (-flux_x * per_flux**2, per_flux, 0),
            (-flux_y * per_flux**2, 0, per_flux),
        )
        return np.dot(quotient_rule, values)

    def _local(self, x: float, y: float) -> np.ndarray:
        """Return the flux, its two slopes, and then the coefficients at a position."""
        if len(self._exponents) == 1:
            return self._tables[0, 0][0]
        x0, x1, y0, y1 = self._bounds
        u, v = (2 * x - x0 - x1) / (x1 - x0), (2 * y - y0 - y1) / (y1 - y0)
        table = self._tables[abs(u) < REACH, abs(v) < REACH]
        u, v = min(max(u, -REACH), REACH), min(max(v, -REACH), REACH)
        return np.dot([u**i * v**j for i, j in self._exponents], table)


@lru_cache(maxsize=32)
def _remembered(
    evaluator: StarEvaluator, x: bytes, y: bytes, x_0: float, y_0: float
) -> np.ndarray:
    return evaluator.at(*_arrange(x, y), x_0, y_0)


@lru_cache(maxsize=2)
def _arrange(x: bytes, y: bytes) -> tuple[np.ndarray, np.ndarray | None]:
    """Put points on a square grid of whole pixels, if they nearly fill one."""
    points = np.frombuffer(x + y).reshape(2, -1)
    corner = points.min(axis=1, keepdims=True)
    if not np.isfinite(points).all():
        return points, None
    steps = points - corner
    width = int(steps.max()) + 1
    if width**2 > 8 * points.shape[1] or (steps % 1).any():
        return points, None
    return corner + np.arange(width), (steps[1] * width + steps[0]).astype(int)


@lru_cache
def _hermite_powers(n_max: int) -> np.ndarray:
    """Return ``[n, p]``: the share of ``u**p exp(-u**2 / 2)`` in basis function n."""
    powers = np.zeros((n_max + 1, n_max + 1))
    for n, row in enumerate(np.eye(n_max + 1)):
        powers[n, : n + 1] = herm2poly(row[: n + 1]) / sqrt(
            2**n * factorial(n) * sqrt(pi)
        )
    return powers

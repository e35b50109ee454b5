"""The samples of a line as a least-squares problem, and the series that solve it."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import log, sqrt
from typing import NamedTuple

import numpy as np

from ...core.basis import basis_1d
from ...core.lines import solve_linear
from ...errors import InputError
from ...models.lines import LineSamples, LineSpread

# Samples with no noise are fitted to this share of their power.
_ROUNDING = 1e-14


class LineFit(NamedTuple):
    """A series, its covariance, and the fit from which it came.

    ``line`` and ``residuals`` are at the samples. ``others`` are the coefficients of
    the problem's other terms, and ``n_fitted`` counts them too.
    """

    center: float
    beta: float
    vector: np.ndarray
    covariance: np.ndarray
    others: np.ndarray
    line: np.ndarray
    residuals: np.ndarray
    n_fitted: int


@dataclass(frozen=True)
class Problem:
    """Samples, the line-spread function, and columns for what is not the line."""

    samples: LineSamples
    spread: LineSpread | None
    others: np.ndarray

    def design(self, center: float, beta: float, n_max: int) -> np.ndarray:
        """Return a basis as it is observed, indexed ``[sample, order]``."""
        offsets = self.samples.x - center
        if self.spread is None:
            return basis_1d(offsets, n_max, beta).T
        matrix, gamma = self.spread.matrix(n_max, beta)
        return basis_1d(offsets, len(matrix) - 1, gamma).T @ matrix

    def chi2(self, residuals: np.ndarray) -> float:
        """Return the weighted sum of squares."""
        return float(np.sum((residuals * self.samples.weights) ** 2))

    def score(self, residuals: np.ndarray, n_fitted: int) -> float:
        """Return the Bayesian information criterion; the lowest is the best."""
        count, misfit = len(residuals), self.chi2(residuals)
        if not self.samples.has_errors:
            misfit = count * log(max(misfit / self.chi2(self.samples.y), _ROUNDING))
        return misfit + n_fitted * log(count)

    def best(self, fits: Iterable[LineFit]) -> LineFit:
        """Return the fit with the best score."""
        return min(fits, key=lambda fit: self.score(fit.residuals, fit.n_fitted))

    def series(self, center: float, sigma: float, n_max: int) -> LineFit:
        """Fit a series of observed scale ``sigma``, narrowed to stay in the region."""
        x, y, weights, unit, *_ = self.samples
        room = min(center - x.min(), x.max() - center)
        if room < sigma:
            raise InputError(
                f"the strongest feature, at {center:.6g} with sigma {sigma:.3g} "
                f"{unit}, runs off the region; centre the region on a line, widen it, "
                "and subtract the continuum or give continuum=1"
            )
        beta = gamma = min(sigma, room / (sqrt(2 * n_max + 1) + 1))
        if (spread := self.spread) is not None:
            if gamma <= spread.beta < sigma:
                raise InputError(
                    f"the region is too narrow to deconvolve at n_max={n_max}; widen "
                    "it or lower n_max"
                )
            beta = spread.intrinsic_scale(sigma if sigma <= spread.beta else gamma)
        design, size = np.c_[self.design(center, beta, n_max), self.others], n_max + 1
        # The other terms have units of their own, so all are brought to one size.
        sizes = np.r_[np.full(size, beta**-0.5), np.abs(self.others).max(0, initial=0)]
        solution, covariance, _ = solve_linear(design / sizes, y, weights)
        solution, covariance = solution / sizes, covariance / sizes / sizes[:, None]
        return LineFit(
            center,
            beta,
            solution[:size],
            covariance[:size, :size],
            solution[size:],
            design[:, :size] @ solution[:size],
            y - design @ solution,
            len(solution),
        )

"""Choose the centre, scale and order of a decomposition.

The aim is that of Massey & Refregier (2005): the centre on the model's centroid, the
scale that minimises chi-squared, and the lowest order that brings it near 1.
"""

from dataclasses import dataclass, replace
from math import exp, hypot, log, pi, sqrt
from typing import NamedTuple

import numpy as np

from ..core import moments
from ..core.indexing import n_coefficients
from ..core.transforms import shear_jacobian
from ..models.kernel.adaptive import Gaussian
from .linear.design import Basis
from .linear.solver import (
    DOUBTFUL,
    Observation,
    condition_number,
    pixel_system,
    psf_sigma,
)

#: The highest order that is chosen automatically.
MAX_AUTO_ORDER = 20
# Chi-squared is judged near the source, where blank sky does not dilute it, and then
# over its wings: (radius in the source's sigmas, excess allowed in chi-squared's).
_APERTURES = ((4.0, 1.0), (8.0, 2.0))
# A higher order must improve chi-squared by this many sigma to be worth having.
_SIGNIFICANT = 3.0
# Where noise leaves chi-squared flat, log(beta) stays this near the source's size.
_SCALE_PRIOR = 0.25
# Good pixels must hold this much of the norm of every combination of the basis.
_MIN_SUPPORT = 0.1
# The PSF may damp the finest basis function by about this much.
_MIN_TRANSFER = 1e-3
# The outermost lobe of the basis may lie this far out, in half-widths of the image.
_OVERHANG = 1.15
# An axis ratio of 9, as flat as a disc seen edge on.
_MAX_SHEAR = 0.8
# Tolerances in units of beta: while orders are compared, and for the final centre.
_ROUGH, _FINE = 0.01, 1e-5


class Trial(NamedTuple):
    """A basis with its best coefficients."""

    basis: Basis
    vector: np.ndarray
    chi2: float


@dataclass
class Search:
    """The choice of a basis for one source.

    ``source`` is its size and position as observed. ``beta`` is `None` to choose it.
    """

    observation: Observation
    source: Gaussian
    beta: float | None
    recenter: bool
    elliptical: bool

    def __post_init__(self) -> None:
        sampling = self.observation.sampling
        self._blur = psf_sigma([self.observation])
        variances, axes = np.linalg.eigh(self.source.covariance)
        # Noise can make a source look smaller than the PSF, so a share is always kept.
        minor, major = np.sqrt(np.maximum(variances - self._blur**2, variances / 6))
        self._size = sqrt(minor * major)
        shear = min((major - minor) / (major + minor), _MAX_SHEAR) * self.elliptical
        g = shear * complex(*axes[:, 1]) ** 2
        x, y, _ = self.source
        self._start = Basis(0, x, y, self.beta or self._size, g.real, g.imag)
        width = max(np.ptp(sampling.x), np.ptp(sampling.y)) + 1
        self._extent = _OVERHANG * width / 2
        self._radius_squared = self.source.radius_squared(sampling.x, sampling.y)

    def at_order(self, n_max: int) -> Basis:
        """Return the best basis of a given order."""
        if self.beta is not None and not self.recenter:
            return self._start._replace(n_max=n_max)
        basis = self._start
        for order in (n_max // 2, n_max):
            basis = self._refine(basis._replace(n_max=order)).basis
        return self._polish(basis)

    def lowest_order(self, correlation: float) -> Basis:
        """Raise the order until the fit is good, or stops getting better.

        ``correlation`` is the noise power in smooth patterns over that of white noise.
        """
        best = trial = self._refine(self._start)
        order = 0
        while not self._is_good(trial):
            if self._is_better(trial, best, correlation):
                best = trial
            order += 2
            if order > min(best.basis.n_max + 4, MAX_AUTO_ORDER):
                return self._polish(best.basis)
            trial = self._refine(trial.basis._replace(n_max=order))
            if not self._is_determined(trial.basis):
                return self._polish(best.basis)
        if order > 0:
            below = self._refine(trial.basis._replace(n_max=order - 1))
            trial = below if self._is_good(below) else trial
        return self._polish(trial.basis)

    def _solve(self, basis: Basis) -> Trial:
        system = pixel_system([self.observation], basis)
        vector = np.linalg.lstsq(system.matrix, system.target, rcond=1 / DOUBTFUL)[0]
        excess = np.sum((system.matrix @ vector - system.target) ** 2)
        return Trial(basis, vector, system.floor + float(excess))

    def _refine(self, basis: Basis) -> Trial:
        if self.beta is None:
            basis = self._best_scale(basis)
        trial = self._solve(basis)
        return self._centered(trial, _ROUGH) if self.recenter else trial

    def _polish(self, basis: Basis) -> Basis:
        return (
            self._centered(self._solve(basis), _FINE).basis if self.recenter else basis
        )

    def _best_scale(self, basis: Basis) -> Basis:
        from scipy.optimize import minimize_scalar

        def cost(log_beta: float) -> float:
            system = pixel_system(
                [self.observation], basis._replace(beta=exp(log_beta))
            )
            return system.floor + ((log_beta - log(self._size)) / _SCALE_PRIOR) ** 2

        low, high = self._scale_limits(basis)
        # The best scale changes by less than this factor from one order to the next.
        window = np.log(np.clip([basis.beta / 1.6, basis.beta * 1.6], low, high))
        best = minimize_scalar(cost, bounds=window, options={"xatol": _ROUGH})
        return basis._replace(beta=exp(best.x))

    def _scale_limits(self, basis: Basis) -> tuple[float, float]:
        """Keep the basis resolved by the pixels and the PSF, and inside the image."""
        edge, shear = sqrt(2 * basis.n_max + 1), hypot(basis.g1, basis.g2)
        stretch = sqrt((1 + shear) / (1 - shear))
        sampled = sqrt(max((edge / pi) ** 2 - self._blur**2, 0))
        ratio = _MIN_TRANSFER ** (1 / max(basis.n_max, 4))
        low = stretch * max(sampled, self._blur * ratio / sqrt(1 - ratio**2))
        contained = sqrt(max((self._extent / edge) ** 2 - self._blur**2, 0)) / stretch
        return low, max(low, contained, 1.2 * self._size * (basis.n_max <= 2))

    def _centered(self, start: Trial, tolerance: float) -> Trial:
        """Move the basis to the model's centroid, unless noise sends that astray."""
        trial = start
        for _ in range(12):
            basis = trial.basis
            offset = moments.centroid(trial.vector, basis.beta)
            if not np.isfinite(offset).all():
                break
            dx, dy = shear_jacobian(basis.g1, basis.g2) @ offset
            if hypot(dx, dy) < tolerance * basis.beta:
                return trial
            moved = basis._replace(x=basis.x + dx, y=basis.y + dy)
            # A centroid over 1.5 sigma from the peak is not this source's.
            if self.source.radius_squared(moved.x, moved.y) > 2.25:
                break
            trial = self._solve(moved)
        else:
            if hypot(dx, dy) < _ROUGH * basis.beta:
                return trial
        return self._solve(start.basis._replace(x=self.source.x, y=self.source.y))

    def _local_chi2(self, trial: Trial, radius: float) -> tuple[float, int]:
        """Return chi-squared and its degrees of freedom within a radius."""
        near = self.observation.take(self._radius_squared < radius**2)
        residuals = near.residuals(trial.basis, trial.vector)
        return residuals @ residuals, len(residuals) - len(trial.vector)

    def _is_good(self, trial: Trial) -> bool:
        for radius, allowed in _APERTURES:
            chi2, dof = self._local_chi2(trial, radius)
            if not (dof > 0 and chi2 < dof + allowed * sqrt(2 * dof)):
                return False
        return True

    def _is_better(self, trial: Trial, other: Trial, correlation: float) -> bool:
        """Apply an F-test, which holds even if the errors are too small."""
        chi2, dof = self._local_chi2(trial, _APERTURES[-1][0])
        extra = len(trial.vector) - len(other.vector)
        needed = (extra + _SIGNIFICANT * sqrt(2 * extra)) * max(chi2 / max(dof, 1), 1)
        return other.chi2 - trial.chi2 > needed * correlation

    def _is_determined(self, basis: Basis) -> bool:
        """Tell whether edges, masks, pixels and the PSF leave every term measurable."""
        sampling, values, _ = self.observation
        if 2 * n_coefficients(basis.n_max) > len(values):
            return False
        bare = Observation(replace(sampling, psf=()), values, np.ones(len(values)))
        observed = basis._replace(beta=hypot(basis.beta, self._blur))
        support = np.linalg.norm(pixel_system([bare], observed).matrix, -2)
        convolved = pixel_system([self.observation], basis).matrix
        return float(support) > _MIN_SUPPORT and condition_number(convolved) < DOUBTFUL

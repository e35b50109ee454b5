"""One constrained fit to observations: coefficients, then the basis, then outliers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.indexing import checked_order
from ...errors import InputError, warn
from ...imaging.statistics import robust_sigma
from ...models.quantities import finite_number, positive_number
from ...validation import one_of, whole_number
from ..stamps import MAX_FIT_ORDER
from .constraints import Constraints, Solution
from .design import Basis
from .solver import (
    Fit,
    Observation,
    check_condition,
    inverse_system,
    penalty_rows,
    pixel_system,
    response,
)

# In units of beta: central differences at this step are good to about 1e-8.
_STEP = 1e-4
# Residuals this far below the data are rounding error, and never outliers.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Settings:
    """The options of a fitter; ``moving`` names parameters of the basis."""

    method: str
    moving: tuple[str, ...]
    regularization: float
    inversion_order: int | None
    outlier_sigma: float | None
    maxiter: int

    def __post_init__(self) -> None:
        one_of("method", self.method, ("chi2", "inverse"))
        if self.method == "inverse" and self.moving:
            raise InputError(
                "fit_center and fit_beta minimise chi-squared; use method='chi2'"
            )
        if finite_number("regularization", self.regularization) < 0:
            raise InputError(
                f"regularization must be 0 or more, not {self.regularization}"
            )
        if self.outlier_sigma is not None:
            positive_number("outlier_sigma", self.outlier_sigma)
        if self.inversion_order is not None:
            checked_order(self.inversion_order, MAX_FIT_ORDER + 8, "inversion_order")
            if self.method != "inverse":
                raise InputError(
                    "inversion_order has no effect unless method='inverse'"
                )
        whole_number("maxiter", self.maxiter, 1)


class Outcome(NamedTuple):
    """A fit, the joint covariance of the ``names`` fitted, and how it went."""

    fit: Fit
    names: list[str]
    covariance: np.ndarray
    condition: float
    inversion_order: int | None
    outliers: list[np.ndarray]
    problem: str


def deconvolve(
    observations: Sequence[Observation],
    constraints: Constraints,
    settings: Settings,
    weighted: bool,
) -> Outcome:
    """Fit a model. Unless ``weighted``, the noise is taken from the residuals."""
    outliers = [np.zeros(len(o.values), bool) for o in observations]
    seen = set()
    for _ in range(settings.maxiter):
        kept = [o.take(~bad) for o, bad in zip(observations, outliers, strict=True)]
        outcome = _Problem(kept, constraints, settings).solve(weighted)
        outcome = outcome._replace(outliers=outliers)
        if settings.outlier_sigma is None:
            break
        seen.add(np.concatenate(outliers).tobytes())
        outliers = [
            _outliers(o, outcome.fit, settings.outlier_sigma, weighted)
            for o in observations
        ]
        if np.concatenate(outliers).tobytes() in seen:
            break
    else:
        outcome = outcome._replace(problem="the set of outliers did not settle")
    check_condition(outcome.condition, observations, outcome.fit.basis)
    constraints.check_ties(outcome.fit.basis, outcome.fit.vector)
    if outcome.problem:
        warn(f"{outcome.problem}; start nearer the answer or raise maxiter")
    return outcome


def _outliers(
    observation: Observation, fit: Fit, threshold: float, weighted: bool
) -> np.ndarray:
    """Judge every pixel afresh, so that those lost to a spoilt first fit come back."""
    residuals = observation.residuals(fit.basis, fit.vector)
    if not len(residuals):
        return np.zeros(0, bool)
    model = observation.values * observation.weights - residuals
    least = 1.0 if weighted else _ROUNDING * np.abs(model).max()
    return np.abs(residuals) > threshold * max(robust_sigma(residuals), least)


class _Problem:
    """Variable projection: the coefficients are solved for at each trial basis."""

    def __init__(
        self,
        observations: Sequence[Observation],
        constraints: Constraints,
        settings: Settings,
    ) -> None:
        self.observations, self.constraints = observations, constraints
        self.settings = settings
        self.moving = [name for name in settings.moving if constraints.is_free(name)]
        self.names = self.moving + constraints.free_names
        self.n_pixels = sum(len(o.values) for o in observations)
        if self.n_pixels < (1 if settings.regularization else max(len(self.names), 1)):
            raise InputError(
                f"{self.n_pixels} good pixels cannot determine {len(self.names)} "
                "parameters; lower n_max, or check the mask and weights"
            )

    def solve(self, weighted: bool) -> Outcome:
        """Return the best fit, with no pixels marked as outliers."""
        problem = self._move_basis() if self.moving else ""
        basis = self.constraints.basis()
        solution, order = self._coefficients(basis)
        chi2 = float(np.sum(self._residuals(basis, solution.vector) ** 2))
        dof = self.n_pixels - solution.n_fitted - len(self.moving)
        scatter = solution.scatter @ solution.tangent.T
        fit = Fit(basis, solution.vector, scatter, chi2, dof)
        joint = solution.scatter.T @ solution.scatter
        joint = self._joint(basis, solution) if self.moving else joint
        if not weighted:
            fit = fit._replace(scatter=scatter * np.sqrt(fit.reduced_chi2))
            joint = joint * fit.reduced_chi2
        return Outcome(fit, self.names, joint, solution.condition, order, [], problem)

    def _coefficients(self, basis: Basis) -> tuple[Solution, int | None]:
        order = None
        if self.settings.method == "chi2":
            system = pixel_system(self.observations, basis)
        else:
            system, order = inverse_system(
                self.observations, basis, self.settings.inversion_order
            )
        return self.constraints.solve(system, self.settings.regularization), order

    def _residuals(self, basis: Basis, vector: np.ndarray) -> np.ndarray:
        return np.concatenate([o.residuals(basis, vector) for o in self.observations])

    def _position(self) -> np.ndarray:
        model = self.constraints.model
        return np.array([float(getattr(model, name).value) for name in self.moving])

    def _basis_at(self, position: np.ndarray) -> Basis:
        return self.constraints.basis(**dict(zip(self.moving, position, strict=True)))

    def _move_basis(self) -> str:
        """Minimise chi-squared over the centre and scale; return any complaint."""
        from scipy.optimize import least_squares

        scale = self.constraints.basis().beta
        low, high = self.constraints.bounds(self.moving)
        if "beta" in self.moving:
            low[-1] = max(low[-1], 1e-3 * min(scale, high[-1]))
        # The optimiser's tolerances and first step suit numbers near 1.
        origin = self._position().clip(low, high) - scale
        data = np.concatenate([o.values * o.weights for o in self.observations])
        norm = np.linalg.norm(data) or 1.0

        def misfit(scaled: np.ndarray) -> np.ndarray:
            basis = self._basis_at(origin + scale * scaled)
            system = pixel_system(self.observations, basis)
            solution = self.constraints.solve(system, self.settings.regularization)
            return (
                np.r_[self._residuals(basis, solution.vector), solution.penalty] / norm
            )

        result = least_squares(
            misfit,
            np.ones(len(origin)),
            bounds=((low - origin) / scale, (high - origin) / scale),
            gtol=1e-15,
            max_nfev=self.settings.maxiter,
        )
        self._basis_at((origin + scale * result.x).clip(low, high))
        return "" if result.success else f"{', '.join(self.moving)} did not converge"

    def _joint(self, basis: Basis, solution: Solution) -> np.ndarray:
        """Return the covariance of the moving parameters and the free coefficients."""
        position, step = self._position(), _STEP * basis.beta
        slopes = [
            self._residuals(self._basis_at(position - offset), solution.vector)
            - self._residuals(self._basis_at(position + offset), solution.vector)
            for offset in step * np.eye(len(position))
        ]
        self._basis_at(position)
        columns = np.concatenate(
            [
                o.sampling.predict(basis, solution.tangent.T) * o.weights
                for o in self.observations
            ],
            axis=1,
        )
        jacobian = np.concatenate([np.divide(slopes, 2 * step), columns]).T
        system = pixel_system(self.observations, basis)
        penalty = penalty_rows(system, basis.n_max, self.settings.regularization)
        penalty = np.pad(penalty @ solution.tangent, [(0, 0), (len(position), 0)])
        sizes = np.linalg.norm(jacobian, axis=0)
        sizes[sizes == 0] = 1
        gain = response(jacobian / sizes, penalty / sizes) / sizes[:, None]
        return gain @ gain.T

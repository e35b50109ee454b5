"""Solve for coefficients under a model's fixed, tied and bounded parameters."""

from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...models.planar import PlanarModel
from .design import Basis
from .solver import SINGULAR, System, condition_number, penalty_rows, response

# Linear ties settle in two steps, and smooth ones in under ten.
_MAX_STEPS = 50


class Solution(NamedTuple):
    """Best coefficients for one basis.

    ``tangent`` is their derivative with respect to the free ones, ``scatter`` holds
    1-sigma changes of those, and ``n_fitted`` is less than their number if regularised.
    """

    vector: np.ndarray
    tangent: np.ndarray
    scatter: np.ndarray
    penalty: np.ndarray
    n_fitted: float
    condition: float


class Constraints:
    """The constraints of a unitless 2-D model, which serves as scratch space."""

    def __init__(self, model: PlanarModel) -> None:
        self.model = model
        self.n_max = model.n_max
        self.names = model._names(model.n_max)
        self.geometry = model.param_names[: -len(self.names)]
        self.ties = {name: tie for name, tie in model.tied.items() if tie}
        self._held = {name for name, fixed in model.fixed.items() if fixed} | {
            *self.ties
        }
        self.free = np.array([self.is_free(name) for name in self.names])
        self.free_names = [name for name in self.names if self.is_free(name)]
        self._start = model._single_vector()[0]
        self._bounds = self.bounds(self.free_names)

    def is_free(self, name: str) -> bool:
        """Tell whether a parameter is neither fixed nor tied."""
        return name not in self._held

    def bounds(self, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper bounds of parameters, infinite for none."""
        bounds = self.model.bounds
        low, high = np.array([bounds[name] for name in names], float).reshape(-1, 2).T
        low, high = np.where(np.isnan(low), -np.inf, low), np.fmin(high, np.inf)
        for name in np.compress(low >= high, names):
            raise InputError(
                f"the bounds of {name} are {bounds[name]}, which leaves no room; widen "
                "them, or fix the parameter"
            )
        return low, high

    def basis(self, **values: float) -> Basis:
        """Move the basis, apply its ties, and return it."""
        self._assign(values)
        self._apply_ties(self.geometry)
        x, y, beta, *shear = (
            float(getattr(self.model, n).value) for n in self.geometry
        )
        if not (np.isfinite([x, y, beta]).all() and beta):
            raise InputError(
                f"the model has x_0={x}, y_0={y} and beta={beta}; start it from finite "
                "values, with beta above zero"
            )
        return Basis(self.n_max, x, y, abs(beta), *shear)

    def solve(self, system: System, regularization: float = 0.0) -> Solution:
        """Minimise the system's chi-squared, linearising any ties until they hold."""
        penalty = penalty_rows(system, self.n_max, regularization)
        matrix = np.concatenate([system.matrix, penalty])
        target = np.r_[system.target, np.zeros(len(penalty))]
        vector = np.where(self.free, 0.0, self._start)
        tangent = np.eye(len(vector))[:, self.free]
        if self.ties.keys() & set(self.names):
            guess = np.linalg.lstsq(matrix, target)[0]
            vector, tangent = self._solve_tied(matrix, target, guess)
        else:
            vector[self.free] = self._bounded(
                matrix @ tangent, target - matrix @ vector
            )
        data_rows = system.matrix @ tangent
        gain = response(data_rows, penalty @ tangent)
        return Solution(
            vector,
            tangent,
            gain.T,
            penalty @ vector,
            float(np.sum(gain * data_rows.T)) if regularization else len(gain),
            condition_number(matrix @ tangent),
        )

    def check_ties(self, basis: Basis, vector: np.ndarray) -> None:
        """Refuse ties that make the basis depend on the coefficients."""
        if self.ties.keys() & set(self.geometry):
            self._assign(dict(zip(self.names, vector, strict=True)))
            if not np.allclose(self.basis(), basis, rtol=1e-9, atol=0):
                raise InputError(
                    "the centre and scale may be tied to each other, but not to "
                    "coefficients; tie the coefficient instead"
                )

    def _bounded(self, matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
        best = np.linalg.lstsq(matrix, target, rcond=1 / SINGULAR)[0]
        low, high = self._bounds
        if np.all((low <= best) & (best <= high)):
            return best
        from scipy.optimize import lsq_linear

        # The solver's tolerances are absolute, so it is given numbers near 1.
        unit = np.abs([best, best.clip(low, high)]).max()
        norm = np.abs(matrix).max()
        scaled = matrix / norm, target / (norm * unit), (low / unit, high / unit)
        return (lsq_linear(*scaled, method="bvls", tol=1e-14).x * unit).clip(low, high)

    def _solve_tied(
        self, matrix: np.ndarray, target: np.ndarray, guess: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        values = guess[self.free]
        unit = np.abs(guess).max() or 1.0
        for _ in range(_MAX_STEPS):
            vector = self._expand(values)
            steps = 1e-6 * unit * np.eye(len(values))
            changes = [self._expand(values + step) - vector for step in steps]
            tangent = np.reshape(changes, (-1, len(vector))).T / (1e-6 * unit)
            offset = matrix @ (vector - tangent @ values)
            previous, values = values, self._bounded(matrix @ tangent, target - offset)
            if np.abs(values - previous).max(initial=0) < 1e-8 * unit:
                return self._expand(values), tangent
        raise InputError(
            f"the ties on {', '.join(self.ties)} did not settle in {_MAX_STEPS} steps; "
            "make them smooth functions of the free parameters"
        )

    def _expand(self, values: np.ndarray) -> np.ndarray:
        """Return all coefficients, given the free ones."""
        vector = self._start.copy()
        vector[self.free] = values
        self._assign(dict(zip(self.free_names, values, strict=True)))
        for name, value in self._apply_ties(self.names).items():
            vector[self.names.index(name)] = value
        return vector

    def _assign(self, values: dict[str, float]) -> None:
        for name, value in values.items():
            getattr(self.model, name).value = value

    def _apply_ties(self, names: tuple[str, ...]) -> dict[str, float]:
        """Evaluate ties once for each of them, so that chains settle in any order."""
        tied = [name for name in names if name in self.ties]
        values = {}
        for name in tied * len(tied):
            value = self.ties[name](self.model)
            values[name] = float(getattr(value, "value", value))
            self._assign({name: values[name]})
        return values

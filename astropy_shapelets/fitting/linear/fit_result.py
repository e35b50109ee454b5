"""The outcome of a fit, and how it is left on a model."""

from typing import Any, NamedTuple

import numpy as np
from astropy.modeling.fitting import Covariance, StandardDeviations

from .design import Basis


class Fit(NamedTuple):
    """A fitted expansion, with chi-squared over the pixels that were used.

    ``covariance`` is the paper's W: that of all the coefficients, for this basis.
    """

    basis: Basis
    vector: np.ndarray
    covariance: np.ndarray
    chi2: float
    dof: float

    @property
    def reduced_chi2(self) -> float:
        """Chi-squared per degree of freedom; NaN if there is none."""
        return self.chi2 / self.dof if self.dof > 0 else np.nan

    def statistics(self) -> dict[str, float]:
        """Return the goodness of fit as plain numbers."""
        names = "chi2", "dof", "reduced_chi2"
        return {name: float(getattr(self, name)) for name in names}


class FitInfo(dict):
    """A dictionary whose items are attributes too: astropy's tools ask for both."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


def attach_covariance(model: Any, names: list[str], covariance: np.ndarray) -> None:
    """Set ``cov_matrix`` and ``stds`` from the covariance of the named parameters.

    Astropy wants a row for every free parameter; those that were held get zeros.
    """
    fixed, tied = model.fixed, model.tied
    free = [name for name in model.param_names if not (fixed[name] or tied[name])]
    places = [free.index(name) for name in names]
    matrix = np.zeros((len(free), len(free)))
    matrix[np.ix_(places, places)] = covariance
    model.cov_matrix = Covariance(matrix, free)
    model.stds = StandardDeviations(matrix, free)

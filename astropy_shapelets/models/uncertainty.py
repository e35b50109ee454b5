"""A model's covariance: setting it, propagating it, and dropping it when stale."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from astropy.modeling.core import Model
from astropy.modeling.parameters import Parameter

if TYPE_CHECKING:
    from astropy.modeling.fitting import Covariance

#: What a fit leaves in ``meta``, which holds only for the values that it found.
FIT_KEYS = ("chi2", "dof", "reduced_chi2", "sky", "continuum")
# In sigmas: small enough that any moment is linear in the parameters.
_STEP = 1e-4


class FittedParameter(Parameter):
    """A Parameter whose model forgets its last fit when the value changes.

    Astropy's fitters copy a model with its errors and ``meta``, and then set new
    values. This is the one route that all of them take, in a compound model too.
    """

    @Parameter.value.setter  # type: ignore[misc]
    def value(self, value: float | np.ndarray) -> None:
        """Set the value."""
        model = getattr(self, "_model", None)
        state = getattr(model, "__dict__", {})
        if state.get("_is_fitted") and np.any(value != self.value):
            forget_fit(model)
        Parameter.value.fset(self, value)


def attach_covariance(
    model: Model, names: Sequence[str], covariance: np.ndarray
) -> None:
    """Set ``cov_matrix`` and ``stds`` from the covariance of the named parameters.

    Astropy wants a row for every free parameter; those that were held get zeros.
    """
    from astropy.modeling.fitting import Covariance, StandardDeviations

    fixed, tied = model.fixed, model.tied
    free = [name for name in model.param_names if not (fixed[name] or tied[name])]
    place_of = {name: place for place, name in enumerate(free)}
    places = [place_of[name] for name in names]
    matrix = np.zeros((len(free), len(free)))
    matrix[np.ix_(places, places)] = covariance
    # Otherwise astropy gathers every constraint again for each parameter.
    syncs, model.sync_constraints = model.sync_constraints, False
    model.cov_matrix = Covariance(matrix, free)
    model.sync_constraints = syncs
    model.stds = StandardDeviations(matrix, free)


def forget_covariance(model: Model) -> None:
    """Take away the covariance and each parameter's error."""
    model._cov_matrix = model._stds = None
    for name in model.param_names:
        getattr(model, name).std = None


def forget_fit(model: Model) -> None:
    """Take away the errors and the goodness of fit."""
    forget_covariance(model)
    model.__dict__["_is_fitted"] = False
    model.meta = {k: v for k, v in model.meta.items() if k not in FIT_KEYS}


def propagate(
    model: Model, function: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray | None:
    """Return the first-order errors of what a function makes of the parameters.

    It takes rows of values in the order of ``param_names``, and returns the rows on a
    last axis. The result is `None` if the model has no covariance.
    """
    covariance: Covariance | list | None = model.cov_matrix
    if covariance is None or isinstance(covariance, list):
        return None
    matrix = np.asarray(covariance.cov_matrix)
    place_of = {name: place for place, name in enumerate(model.param_names)}
    places = [place_of[name] for name in covariance.param_names]
    sigmas = np.sqrt(np.abs(matrix.diagonal()))
    steps = np.zeros((len(places), len(place_of)))
    steps[np.arange(len(places)), places] = _STEP * sigmas
    with np.errstate(invalid="ignore", divide="ignore"):
        values = model.parameters
        rise = function(values + steps) - function(values - steps)
        slopes = np.where(sigmas == 0, 0, rise / (2 * _STEP * sigmas))
        return np.sqrt(np.abs(np.sum(slopes @ matrix * slopes, axis=-1)))

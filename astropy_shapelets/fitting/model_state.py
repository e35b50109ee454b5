"""Take a model's units off before a fit, and leave the results on it afterwards."""

from typing import Any

import numpy as np
from astropy import units as u

from ..models.quantities import with_unit
from .linear.constraints import Constraints
from .linear.deconvolution import Outcome
from .linear.fit_result import attach_covariance
from .linear.solver import Observation


def without_units(model: Any, length: Any, unit: Any) -> Any:
    """Return a copy whose values and bounds are plain numbers in the data's units."""
    if not model._has_units:
        return model.copy()
    place, value = 1 * (length or u.one), 1 * (unit or u.one)
    try:
        return model.without_units_for_data(x=place, y=place, z=value)
    except u.UnitsError as error:
        raise u.UnitsError(
            f"the model's coefficients do not match data in '{value.unit}' ({error}); "
            "their unit is the data's times that of beta"
        ) from None


def store_outcome(
    model: Any, constraints: Constraints, outcome: Outcome, length: Any, unit: Any
) -> None:
    """Leave a fit on the model, in the units of the data."""
    work, fit = constraints.model, outcome.fit
    values = dict(zip(constraints.geometry, fit.basis[1:], strict=False))
    values.update(zip(constraints.names, fit.vector, strict=True))
    units = dict.fromkeys(constraints.names, model._scaled_unit(unit, length, 1))
    units.update(dict.fromkeys(model._lengths, length))
    for name, value in values.items():
        parameter = getattr(model, name)
        if (own := units.get(name)) is None and parameter.unit is None:
            parameter.value = value
        else:
            parameter.quantity = value * (own or u.one)
            parameter.bounds = getattr(work, name).bounds
    model.meta = {**model.meta, **fit.statistics()}
    attach_covariance(model, outcome.names, outcome.covariance)


def residual_maps(
    observation: Observation, good: np.ndarray, outcome: Outcome, index: int, unit: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return data minus convolved model, NaN where bad, and the rejected pixels."""
    residuals, outliers = np.full(good.shape, np.nan), np.zeros(good.shape, bool)
    scaled = observation.residuals(outcome.fit.basis, outcome.fit.vector)
    residuals[good], outliers[good] = (
        scaled / observation.weights,
        outcome.outliers[index],
    )
    return with_unit(residuals, unit), outliers

"""The usable samples of a spectrum, and starting values estimated from them."""

from typing import Any, NamedTuple

import numpy as np
from astropy import units as u
from astropy.modeling.parameters import Parameter
from astropy.nddata import StdDevUncertainty

from ..core.basis import basis_1d
from ..core.lines import best_gaussian, solve_linear
from ..errors import InputError


class LineSamples(NamedTuple):
    """Good samples of a spectrum. ``weights`` are inverse errors if ``has_errors``."""

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    x_unit: u.UnitBase
    y_unit: u.UnitBase
    has_errors: bool


def _in_region(axis: Any, region: Any) -> np.ndarray:
    """Select by a ``SpectralRegion``, which may have several parts, or a pair."""
    if region is None:
        return np.ones(axis.shape, bool)
    inside = np.zeros(axis.shape, bool)
    for pair in getattr(region, "subregions", [region]):
        try:
            low, high = sorted(_on_axis(axis, end) for end in pair)
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"the region {region!r} is neither a SpectralRegion nor a pair of "
                f"Quantities that convert to {axis.unit}"
            ) from error
        inside |= (axis.value >= low) & (axis.value <= high)
    return inside


def _on_axis(axis: Any, end: u.Quantity) -> float:
    if end.unit == u.pix and axis.unit != u.pix:
        return float(np.interp(end.value, np.arange(len(axis)), axis.value))
    return float(end.to_value(axis.unit, u.spectral()))


def line_samples(
    spectrum: Any, region: Any = None, unit: u.UnitBase | None = None
) -> LineSamples:
    """Take from a ``specutils.Spectrum`` what is in the region, finite and unmasked."""
    if not hasattr(spectrum, "spectral_axis") or spectrum.flux.ndim != 1:
        raise InputError(
            "one spectrum is needed, as a specutils.Spectrum with a 1-D flux; index "
            "a cube or a collection first"
        )
    axis, y = spectrum.spectral_axis, np.asarray(spectrum.flux.value, float)
    unit = unit or axis.unit
    x = np.asarray(axis.to_value(unit), float)
    weights = np.ones(len(y))
    if spectrum.uncertainty is not None:
        with np.errstate(divide="ignore", invalid="ignore"):
            sigma = spectrum.uncertainty.represent_as(StdDevUncertainty)
            ratio = (sigma.unit or spectrum.flux.unit).to(spectrum.flux.unit)
            weights = 1 / (ratio * np.asarray(sigma.array, float))
    good = _in_region(axis, region) & np.isfinite([x, y, weights]).all(axis=0)
    good &= weights > 0
    if spectrum.mask is not None:
        good &= ~np.asarray(spectrum.mask, bool)
    has_errors = spectrum.uncertainty is not None
    return LineSamples(
        x[good], y[good], weights[good], unit, spectrum.flux.unit, has_errors
    )


class LineParameter(Parameter):
    """A Parameter that ``specutils.fitting.estimate_line_parameters`` can set.

    It asks for each in turn. The centre and scale are those of the best Gaussian, and
    the coefficients the least-squares ones for the model's present centre and scale.
    """

    def estimator(self, spectrum: Any, region: Any = None) -> u.Quantity:
        """Return this parameter's value for the line in ``region``."""
        model = self.model
        samples = line_samples(spectrum, region, model._length_unit)
        x, y, weights = samples[:3]
        if self.name in model._lengths:
            value = best_gaussian(x, y, weights)[model._lengths.index(self.name)]
            unit = samples.x_unit
        else:
            basis = basis_1d(
                x - model._length("x_0"), model.n_max, model._length("beta")
            )
            value = solve_linear(basis.T, y, weights)[0][int(self.name[1:])]
            unit = model._scaled_unit(samples.y_unit, samples.x_unit, 1)
        if self.unit is not None and self.unit.is_equivalent(unit):
            return (value * unit).to(self.unit)
        return value * unit

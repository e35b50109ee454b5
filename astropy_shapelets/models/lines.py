"""A line's usable samples, starting values from them, and its spread function."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from astropy import units as u
from astropy.modeling import Model
from astropy.modeling.functional_models import Gaussian1D
from astropy.nddata import NDData, StdDevUncertainty

from ..core.basis import basis_1d
from ..core.convolution import convolution_tensor
from ..core.lines import best_gaussian, solve_linear
from ..core.moments import moment_weights_1d
from ..errors import InputError
from .base import ShapeletModel
from .quantities import Value, as_value, positive_number
from .uncertainty import FittedParameter


class LineSamples(NamedTuple):
    """Good samples of a spectrum. ``weights`` are inverse errors if ``has_errors``."""

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    x_unit: u.UnitBase
    y_unit: u.UnitBase
    has_errors: bool


def _in_region(axis: u.Quantity, region: Iterable | None) -> np.ndarray:
    """Select by a ``SpectralRegion``, which may have several parts, or a pair."""
    if region is None:
        return np.ones(axis.shape, bool)
    inside = np.zeros(axis.shape, bool)
    for pair in getattr(region, "subregions", [region]):
        try:
            low, high = sorted(_on_axis(axis, end) for end in pair)
        except InputError:
            raise
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"the region {region!r} is neither a SpectralRegion nor a pair of "
                f"Quantities that convert to {axis.unit}"
            ) from error
        inside |= (axis.value >= low) & (axis.value <= high)
    return inside


def _on_axis(axis: u.Quantity, end: u.Quantity) -> float:
    if end.unit == u.pix and axis.unit != u.pix:
        return float(np.interp(end.value, np.arange(len(axis)), axis.value))
    equivalencies = u.spectral()
    if _is_velocity(end.unit) != _is_velocity(axis.unit):
        rest = getattr(axis, "doppler_rest", None)
        equivalencies = equivalencies + _doppler(
            rest, getattr(axis, "doppler_convention", None)
        )
    return float(u.Quantity(end).to_value(axis.unit, equivalencies))


def _is_velocity(unit: u.UnitBase) -> bool:
    return unit.is_equivalent(u.km / u.s)


def _doppler(rest: u.Quantity | None, convention: str | None = None) -> list:
    """Return the equivalencies between velocities and the rest of a spectral axis."""
    if rest is None or not rest.value:
        raise InputError(
            "velocities cannot be placed on this spectrum, which has no rest value; "
            "give it rest_value and velocity_convention, or use the unit of its axis"
        )
    return getattr(u, f"doppler_{convention or 'optical'}")(rest)


def _per_unit(
    given: u.UnitBase, unit: u.UnitBase, center: float, rest: u.Quantity | None
) -> float:
    """Return how far a step of one ``given`` moves along an axis, at ``center``."""
    equivalencies = u.spectral()
    if _is_velocity(unit):
        equivalencies = equivalencies + _doppler(rest)
    elif _is_velocity(given):
        # An instrument's resolution belongs to the wavelength at which it observes.
        equivalencies = equivalencies + _doppler(center * unit)
    here = unit.to(given, center, equivalencies)
    step = 1e-6 * (
        abs(here) if not _is_velocity(given) else (u.km / u.s).to(given, 3e5)
    )
    low, high = given.to(unit, [here - step, here + step], equivalencies)
    return float((high - low) / (2 * step))


def line_samples(
    spectrum: NDData, region: Iterable | None = None, unit: u.UnitBase | None = None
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
    if has_errors := spectrum.uncertainty is not None:
        with np.errstate(divide="ignore", invalid="ignore"):
            sigma = spectrum.uncertainty.represent_as(StdDevUncertainty)
            ratio = (sigma.unit or spectrum.flux.unit).to(spectrum.flux.unit)
            weights = 1 / (ratio * np.asarray(sigma.array, float))
    good = _in_region(axis, region) & np.isfinite([x, y, weights]).all(axis=0)
    good &= weights > 0
    if spectrum.mask is not None:
        good &= ~np.asarray(spectrum.mask, bool)
    return LineSamples(
        x[good], y[good], weights[good], unit, spectrum.flux.unit, has_errors
    )


class LineParameter(FittedParameter):
    """A Parameter that ``specutils.fitting.estimate_line_parameters`` can set.

    It asks for each in turn. The centre and scale are those of the best Gaussian, and
    the coefficients the least-squares ones for the model's present centre and scale.
    """

    def estimator(self, spectrum: NDData, region: Iterable | None = None) -> u.Quantity:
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


class LineSpread(NamedTuple):
    """A line-spread function of unit area, centred on the origin."""

    vector: np.ndarray
    beta: float

    def matrix(self, n_max: int, alpha: float) -> tuple[np.ndarray, float]:
        """Return the exact convolution of order ``n_max`` at scale ``alpha``.

        The result is a matrix, and the scale of the coefficients that it gives.
        """
        order, gamma = len(self.vector) - 1, float(np.hypot(alpha, self.beta))
        orders = n_max + order, n_max, order
        tensor = convolution_tensor(orders, (gamma, alpha, self.beta))
        return tensor @ self.vector, gamma

    def intrinsic_scale(self, gamma: float) -> float:
        """Return the scale that convolution takes to ``gamma``."""
        if gamma <= self.beta:
            raise InputError(
                f"the line, of scale {gamma:.4g}, is no wider than the line-spread "
                f"function, of scale {self.beta:.4g}, so it cannot be deconvolved; "
                "check that the width given is a sigma and not a FWHM"
            )
        return float(np.sqrt(gamma**2 - self.beta**2))


def as_line_spread(
    lsf: "Model | Value",
    unit: u.UnitBase | None,
    center: float,
    rest: u.Quantity | None = None,
) -> LineSpread:
    """Take a `Shapelet1D`, a ``Gaussian1D`` or a Gaussian's sigma, in ``unit``.

    A width of another kind, such as a velocity, is converted at the line's ``center``.
    An axis of velocities needs its ``rest`` value for that.
    """
    vector, width = np.ones(1), lsf
    if isinstance(lsf, Gaussian1D):
        width = lsf.stddev
    elif isinstance(lsf, ShapeletModel) and lsf.n_inputs == 1:
        vector, width = lsf._single_vector()[0], abs(lsf.beta)
    elif isinstance(lsf, Model) or np.ndim(lsf):
        raise InputError(
            "lsf must be a Shapelet1D, a Gaussian1D or the sigma of a Gaussian; use "
            "decompose_line to turn samples of it into a Shapelet1D"
        )
    given = getattr(width, "unit", None)
    kinds = u.m, u.km / u.s
    if (
        given is not None
        and unit is not None
        and not given.is_equivalent(unit)
        and all(each.is_equivalent(kinds, u.spectral()) for each in (given, unit))
    ):
        slope = _per_unit(given, unit, center, rest)
        width = u.Quantity(as_value(width)).value * abs(slope) * unit
        vector = vector * np.sign(slope) ** np.arange(len(vector))
    beta = positive_number("the width of lsf", width, unit)
    area = np.sqrt(beta) * vector @ moment_weights_1d(len(vector) - 1)
    if not area > 0:
        raise InputError(f"lsf must have a positive area, not {area:g}")
    return LineSpread(vector / area, beta)

"""What the shapelet models share: an order, and one Parameter per coefficient."""

import re
from abc import abstractmethod
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, ClassVar, Self

import numpy as np
from astropy import units as u
from astropy.modeling.core import FittableModel
from astropy.modeling.parameters import Parameter

from ..core.indexing import checked_order, order_of
from ..errors import InputError, warn
from .quantities import (
    Unit,
    Value,
    as_value,
    common_unit,
    finite_number,
    split_units,
    value_in,
    with_unit,
)
from .uncertainty import FittedParameter, forget_covariance, propagate

_COEFFICIENT_NAME = re.compile(r"c\d+(_\d+)?")

#: Below this amplitude the absolute tolerances of astropy's fitters end a fit early.
FAINT = 1e-6

# A repr shows at most this many coefficients: those of a 2-D model of order 2.
_SHOWN = 6


class _NoSuchCoefficientError(InputError, AttributeError, TypeError):
    """A bad input that is also what Python raises for a bad attribute or keyword."""


def _warn_if_faint(values: np.ndarray) -> None:
    """Warn if astropy's fitters are about to stop early on values this small."""
    if 0 < np.abs(values[np.isfinite(values)]).max(initial=0) < FAINT:
        warn(
            f"the values being fitted are below {FAINT:g}, where astropy's default "
            "fitter reports convergence without fitting; give the data a scaled unit "
            "such as 1e-17 erg/s/cm2/Angstrom, or use decompose, decompose_line or "
            "ConvolutionFitter, which work at any scale"
        )


class ShapeletModel(FittableModel):
    """A model whose class Parameters place the basis, followed by coefficients.

    The coefficients are Parameters of the instance, so that models of different
    orders share one class and leave no trace on it.
    """

    linear = False

    #: The class Parameters that have the unit of the inputs.
    _lengths: ClassVar[tuple[str, ...]]
    _coefficient_type: ClassVar[type[Parameter]] = FittedParameter

    def __init__(self, n_max: int, **kwargs: Any) -> None:
        self.__dict__["_n_max"] = checked_order(n_max)
        names = self._names(self.n_max)
        self.__dict__["param_names"] = (*type(self).param_names, *names)
        for name in names:
            self.__dict__[name] = self._coefficient_type(name, default=0.0)
            self.__dict__[name].model = self
        for name in kwargs:
            self._check_name(name)
        values = self._initial_values(kwargs)
        if np.any(np.asarray(values["beta"]) <= 0) or np.isinf(values["beta"]).any():
            raise InputError(f"beta must be positive and finite, not {values['beta']}")
        super().__init__(**(kwargs | values))

    @staticmethod
    @abstractmethod
    def _names(n_max: int) -> tuple[str, ...]:
        """Return the names of the coefficients, in vector order."""

    def _initial_values(self, kwargs: dict[str, Any]) -> dict[str, Any]:
        """Give every parameter a value with the unit and shape of its kind."""
        values = {name: getattr(self, name).default for name in self.param_names}
        given = {}
        for name, default in values.items():
            value = as_value(kwargs.get(name))
            if value is not None and not (np.isscalar(value) and value == default):
                given[name] = value
        values |= given
        for kind in (self._lengths, self._names(self.n_max)):
            unit = common_unit({name: given[name] for name in kind if name in given})
            for name in kind:
                if not isinstance(values[name], u.Quantity):
                    values[name] = with_unit(values[name], unit)
        axis = kwargs.get("model_set_axis")
        n_models = kwargs.get("n_models") or 1
        if n_models > 1 or (axis is not None and axis is not False):
            shapes = {np.shape(value) for value in values.values()} - {()}
            shape = min(shapes, key=len, default=(n_models,))
            for name, value in values.items():
                if np.ndim(value) == 0:
                    values[name] = value * np.ones(shape)
        return values

    def _trial_vector(self, beta: Value, values: tuple) -> tuple[np.ndarray, float]:
        """Return a fitter's trial coefficients and scale; warn if they are tiny."""
        vector, scale = np.concatenate(values, axis=None), np.abs(beta).item()
        _warn_if_faint(vector / scale ** (self.n_inputs / 2))
        return vector, scale

    def _check_name(self, name: str) -> None:
        if name not in self.__dict__ and _COEFFICIENT_NAME.fullmatch(name):
            raise _NoSuchCoefficientError(
                f"a {type(self).__name__} with n_max={self.n_max} has no coefficient "
                f"{name}; its last is {self.param_names[-1]}. Use a higher n_max"
            )

    def __setattr__(self, name: str, value: object) -> None:
        self._check_name(name)
        # Moving a model by hand, as from a cutout to its image, leaves its errors true.
        fitted = self.__dict__.get("_is_fitted")
        if fitted and name in ("x_0", "y_0"):
            self.__dict__["_is_fitted"] = False
            super().__setattr__(name, value)
            self.__dict__["_is_fitted"] = True
            return
        super().__setattr__(name, value)
        if name == "cov_matrix":
            self.__dict__["_is_fitted"] = True

    def __repr__(self) -> str:
        count = len(type(self).param_names) + _SHOWN
        parts = [f"n_max={self.n_max}"]
        for name in self.param_names[:count]:
            parameter = getattr(self, name)
            number = np.array2string(
                np.asarray(parameter.value), separator=", ", precision=6
            )
            parts.append(
                f"{name}={number}{f' {parameter.unit}' if parameter.unit else ''}"
            )
        if len(self.param_names) > count:
            parts.append(f"... {len(self.param_names) - count} more")
        if self.name is not None:
            parts.append(f"name={self.name!r}")
        if len(self) > 1:
            parts.append(f"n_models={len(self)}")
        return f"<{type(self).__name__}({', '.join(parts)})>"

    def __str__(self) -> str:
        return self._format_str(keywords=[("n_max", self.n_max)])

    @property
    def n_max(self) -> int:
        """The highest order."""
        return self._n_max

    def without_covariance(self) -> Self:
        """Return a copy that has no ``cov_matrix``, and so saves in far less space.

        Returns
        -------
        model : model of the same class
            With the same parameters, constraints and ``meta``.

        Examples
        --------
        >>> import numpy as np
        >>> from astropy_shapelets import Shapelet2D, decompose
        >>> y, x = np.indices((31, 31))
        >>> image = Shapelet2D(0, x_0=15, y_0=15, beta=3, c0_0=10)(x, y)
        >>> model = decompose(image, n_max=4, error=0.01)
        >>> model.cov_matrix.cov_matrix.shape, model.without_covariance().cov_matrix
        ((18, 18), None)
        """
        model = self.copy()
        forget_covariance(model)
        return model

    def with_flux(self, flux: Value) -> Self:
        """Return the same shape, rescaled to another flux.

        Parameters
        ----------
        flux : float or `~astropy.units.Quantity`
            The new flux. The coefficients take their unit from it.

        Returns
        -------
        model : model of the same class
            With the same name, centre and scale, and no constraints or errors.

        Examples
        --------
        >>> from astropy_shapelets import Shapelet2D
        >>> galaxy = Shapelet2D(2, beta=3, c0_0=10, c2_0=1).with_flux(500)
        >>> print(f"{galaxy.flux:.1f} {galaxy.c2_0 / galaxy.c0_0:.1f}")
        500.0 0.1
        """
        vector, _ = self._single_vector()
        unit = getattr(flux, "unit", None)
        present = float(np.asarray(self.flux))
        if not (np.isfinite(present) and present):
            raise InputError(f"the model's flux is {present}, so it cannot be rescaled")
        vector = vector * (finite_number("flux", flux, unit) / present)
        if unit is not None:
            vector = vector * self._scaled_unit(unit, self._length_unit, -1)
        elif self._vector()[1] is not None:
            vector = vector * self._vector()[1]
        basis = {name: as_value(getattr(self, name)) for name in type(self).param_names}
        return self._from_vector(vector, self.n_max, name=self.name, **basis)

    def _errors_of(self, function: Callable[..., np.ndarray]) -> np.ndarray | None:
        """Propagate the covariance to ``function(*basis parameters, vectors)``."""
        count = len(type(self).param_names)
        units = dict.fromkeys(self._lengths, self._length_unit)
        units |= dict.fromkeys(self._names(self.n_max), self._vector()[1])
        factors = [
            1.0
            if (own := getattr(self, name).unit) is None
            else own.to(units.get(name, own))
            for name in self.param_names
        ]

        def from_rows(rows: np.ndarray) -> np.ndarray:
            rows = rows * factors
            return function(*rows[:, :count].T, rows[:, count:])

        return propagate(self, from_rows)

    @property
    def _length_unit(self) -> u.UnitBase | None:
        units = (getattr(self, name).unit for name in self._lengths)
        return next((unit for unit in units if unit is not None), None)

    def _length(self, name: str) -> float:
        """Return a length in the model's unit, or a set's array; ``beta`` unsigned."""
        value = value_in(as_value(getattr(self, name)), self._length_unit)
        return abs(value) if name == "beta" else value

    def _placement(self, **lengths: float) -> dict[str, Value]:
        """Return the name, centre and scale as keywords, with any of them replaced."""
        return {"name": self.name} | {
            name: with_unit(lengths.get(name, self._length(name)), self._length_unit)
            for name in self._lengths
        }

    def _vector(self) -> tuple[np.ndarray, u.UnitBase | None]:
        """Return the coefficients, on a last axis, and their unit."""
        names = self._names(self.n_max)
        values, unit = split_units([as_value(getattr(self, name)) for name in names])
        return np.stack(np.broadcast_arrays(*values), axis=-1), unit

    def _set_vector(self, vector: np.ndarray) -> None:
        if vector.shape != self._vector()[0].shape:
            raise InputError(
                f"these coefficients do not fit a model with n_max={self.n_max} and "
                f"{len(self)} member(s); make a new one with from_coefficients"
            )
        for index, name in enumerate(self._names(self.n_max)):
            setattr(self, name, vector[..., index])

    def _single_vector(self) -> tuple[np.ndarray, u.UnitBase | None]:
        vector, unit = self._vector()
        if self.parameters.size > len(self.param_names):
            raise InputError(
                "this needs a single model, not a model set or array parameters; "
                "make one model for each member"
            )
        return vector, unit

    @classmethod
    def _from_vector(cls, vector: np.ndarray, n_max: int, **kwargs: Any) -> Self:
        names = cls._names(checked_order(n_max))
        values = dict(zip(names, np.moveaxis(vector, -1, 0), strict=True))
        return cls(n_max, **values, **kwargs)

    def _like(self, vector: np.ndarray, **lengths: float) -> Self:
        """Return a model with new coefficients, and any new centre or scale."""
        n_max = order_of(len(vector)) if self.n_inputs == 2 else len(vector) - 1
        coefficients = with_unit(vector, self._vector()[1])
        return self._from_vector(coefficients, n_max, **self._placement(**lengths))

    @classmethod
    def _scaled_unit(cls, unit: Unit, length: Unit, sign: int) -> Unit:
        """Return the unit of the flux (``sign=1``) or the values (``sign=-1``)."""
        if length is None:
            return unit
        return (unit or u.one) * length ** Fraction(sign * cls.n_inputs, 2)

    @property
    def input_units(self) -> dict[str, u.UnitBase] | None:
        """The unit of each input, if the centre and scale have one."""
        unit = self._length_unit
        return None if unit is None else dict.fromkeys(self.inputs, unit)

    @property
    def return_units(self) -> None:
        """None: the result takes its unit from the parameters."""
        return None

    def _units_for(self, lengths: Sequence[Unit], output: Unit) -> dict[str, Unit]:
        if any(unit != lengths[0] for unit in lengths):
            raise u.UnitsError(f"the inputs must have one unit, not {list(lengths)}")
        coefficient = self._scaled_unit(output, lengths[0], 1)
        units = dict.fromkeys(self._names(self.n_max), coefficient)
        return dict.fromkeys(self._lengths, lengths[0]) | units

    def _bounded_in_another_unit(self, units: dict[str, Unit]) -> list[Parameter]:
        return [
            parameter
            for name, unit in units.items()
            if (parameter := getattr(self, name)).bounds != (None, None)
            and parameter.unit not in (None, unit)
        ]

    def _parameter_units_for_data_units(
        self, inputs_unit: dict[str, Unit], outputs_unit: dict[str, Unit]
    ) -> dict[str, Unit]:
        lengths = [inputs_unit[name] for name in self.inputs]
        units = self._units_for(lengths, outputs_unit[self.outputs[0]])
        for parameter in self._bounded_in_another_unit(units):
            warn(
                f"astropy fits {parameter.name} in {units[parameter.name]} but, in a "
                f"compound model, leaves its bounds in {parameter.unit}; give it and "
                "its bounds in the first of those units"
            )
        return units

    def without_units_for_data(self, **kwargs: Value) -> Self:
        """Return a unitless copy in the units of the data, bounds included.

        Parameters
        ----------
        **kwargs : `~astropy.units.Quantity`
            The data, under the names of the model's inputs and output.

        Returns
        -------
        model : model of the same class
            Astropy's fitters work on this, and put the units back afterwards.

        Examples
        --------
        >>> import astropy.units as u
        >>> from astropy_shapelets import Shapelet1D
        >>> line = Shapelet1D(0, x_0=500 * u.nm, beta=2 * u.AA, c0=1 * u.Jy * u.AA**0.5)
        >>> bare = line.without_units_for_data(x=1 * u.AA, y=1 * u.Jy)
        >>> bare.parameters.round().tolist()
        [5000.0, 2.0, 1.0]
        """
        *lengths, output = (
            getattr(kwargs[name], "unit", u.one) for name in self.inputs + self.outputs
        )
        _warn_if_faint(np.asarray(kwargs[self.outputs[0]]))
        model = self._with_bounds_in(self._units_for(lengths, output))
        return super(ShapeletModel, model).without_units_for_data(**kwargs)

    def _with_bounds_in(self, units: dict[str, Unit]) -> Self:
        """Return a copy with its bounded parameters, and their bounds, in ``units``."""
        model = self.copy()
        for parameter in model._bounded_in_another_unit(units):
            old, new = parameter.unit, units[parameter.name]
            parameter.quantity = parameter.quantity.to(new)
            parameter.bounds = [
                None if bound is None else old.to(new, bound)
                for bound in parameter.bounds
            ]
        return model

    def _reach(self) -> Value:
        """Return the distance beyond which the basis is under 1e-6 of its peak."""
        # The last turning point, and then a Gaussian tail.
        return self._length("beta") * (np.sqrt(2 * self.n_max + 1) + 4.5)

    def _interval(self, name: str, reach: Value) -> tuple[Value, Value]:
        center, unit = self._length(name), self._length_unit
        low, high = np.min(center - reach), np.max(center + reach)
        return with_unit(low, unit), with_unit(high, unit)

    def render(
        self, out: np.ndarray | None = None, coords: np.ndarray | None = None
    ) -> np.ndarray:
        """Add the model to ``out``, as `astropy.modeling.Model.render` does.

        The default bounding box may be larger than ``out``, or miss it.

        Parameters
        ----------
        out : `~numpy.ndarray`, optional
            An image, which is changed. By default a new one holds the bounding box.
        coords : array_like, optional
            The points at which to evaluate, as ``(y, x)`` grids.

        Returns
        -------
        out : `~numpy.ndarray`
            With the model added.

        Examples
        --------
        >>> import numpy as np
        >>> from astropy_shapelets import Shapelet2D
        >>> galaxy = Shapelet2D(0, x_0=0, y_0=20, beta=2, c0_0=1).with_flux(100)
        >>> print(f"{galaxy.render(np.zeros((40, 40))).sum():.0f} is on the image")
        60 is on the image
        """
        if self._length_unit is not None:
            raise u.UnitsError(
                f"render works in bare pixels, not in {self._length_unit}; "
                "call the model on a grid of Quantities instead"
            )
        if self.has_user_bounding_box or (out is None and coords is None):
            return super().render(out, coords)
        if coords is not None:
            unbounded = self.copy()
            unbounded.bounding_box = None
            return unbounded.render(out, coords)
        out = np.asanyarray(out)
        if out.ndim != self.n_inputs:
            raise InputError(f"out must have {self.n_inputs} axes, not {out.ndim}")
        box = np.reshape(self.bounding_box.bounding_box(), (-1, 2))
        limits = np.clip(np.ceil(box).astype(int).T, 0, out.shape).T
        region = tuple(slice(*pair) for pair in limits)
        out[region] += self(*np.mgrid[region][::-1])
        return out

"""What the shapelet models share: an order, and one Parameter per coefficient."""

import re
from abc import abstractmethod
from collections.abc import Sequence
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
    split_units,
    value_in,
    with_unit,
)

_COEFFICIENT_NAME = re.compile(r"c\d+(_\d+)?")

#: Below this amplitude the absolute tolerances of astropy's fitters end a fit early.
FAINT = 1e-6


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
    _coefficient_type: ClassVar[type[Parameter]] = Parameter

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
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return self._format_repr().replace("(", f"(n_max={self.n_max}, ", 1)

    def __str__(self) -> str:
        return self._format_str(keywords=[("n_max", self.n_max)])

    @property
    def n_max(self) -> int:
        """The highest order."""
        return self._n_max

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
        """Return a unitless copy in the units of the data, bounds included."""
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


def attach_covariance(
    model: ShapeletModel, names: Sequence[str], covariance: np.ndarray
) -> None:
    """Set ``cov_matrix`` and ``stds`` from the covariance of the named parameters.

    Astropy wants a row for every free parameter; those that were held get zeros.
    """
    from astropy.modeling.fitting import Covariance, StandardDeviations

    fixed, tied = model.fixed, model.tied
    free = [name for name in model.param_names if not (fixed[name] or tied[name])]
    places = [free.index(name) for name in names]
    matrix = np.zeros((len(free), len(free)))
    matrix[np.ix_(places, places)] = covariance
    model.cov_matrix = Covariance(matrix, free)
    model.stds = StandardDeviations(matrix, free)

"""What the round and the elliptical 2-D models share."""

from collections.abc import Callable
from functools import cache
from typing import Any, Self

import numpy as np
from astropy.modeling.core import Fittable2DModel

from ..core import moments
from ..core.basis import basis_2d
from ..core.evaluation import evaluate_2d, weighted_sum
from ..core.indexing import checked_order, indices, to_square, to_vector
from ..core.transforms import shear_jacobian
from ..errors import InputError
from .base import ShapeletModel
from .quantities import Value, real_array, split_units, with_unit
from .uncertainty import FittedParameter


@cache
def coefficient_names(n_max: int) -> tuple[str, ...]:
    """Return ``c{n1}_{n2}`` for each coefficient, in vector order."""
    return tuple(f"c{n1}_{n2}" for n1, n2 in zip(*indices(n_max), strict=True))


def _checked_square(array: Value, n_leading: int) -> np.ndarray:
    square = real_array("coefficients", array)
    shape = square.shape
    if len(shape) != 2 + n_leading or shape[-1] != shape[-2] or not shape[-1]:
        raise InputError(
            f"coefficients must be a square array indexed [n1, n2], not of shape "
            f"{shape}; a model set has one more axis first, and needs n_models"
        )
    n_max = checked_order(shape[-1] - 1)
    beyond = sum(np.indices(shape[-2:])) > n_max
    if np.any(np.nan_to_num(np.asarray(square)[..., beyond])):
        raise InputError(
            f"a {n_max + 1} x {n_max + 1} array has n_max={n_max}, but this one is "
            f"not zero where n1 + n2 > {n_max}; set those to zero, or pad the array"
        )
    return square


def _summary(
    x_0: np.ndarray, y_0: np.ndarray, beta: np.ndarray, *rest: np.ndarray
) -> np.ndarray:
    """Return the flux, centroid and size, given any shear and then the coefficients."""
    *shear, vectors = rest
    jacobian = shear_jacobian(*shear) if shear else np.eye(2)
    dx, dy, xx, _, yy = moments.centroid_and_moments(vectors, np.abs(beta), jacobian)
    return np.array(
        [moments.flux(vectors, np.abs(beta)), x_0 + dx, y_0 + dy, np.sqrt(xx + yy)]
    )


class PlanarModel(ShapeletModel, Fittable2DModel):
    """A shapelet expansion in two dimensions."""

    _separable = False
    _lengths = ("x_0", "y_0", "beta")
    _names = staticmethod(coefficient_names)

    x_0 = FittedParameter(default=0.0, description="x of the centre of the basis")
    y_0 = FittedParameter(default=0.0, description="y of the centre of the basis")
    beta = FittedParameter(default=1.0, description="Scale of the basis")

    @classmethod
    def from_coefficients(cls, array: Value, **kwargs: Any) -> Self:
        """Make a model from a square array of coefficients.

        Parameters
        ----------
        array : array_like or `~astropy.units.Quantity`
            Indexed ``[n1, n2]``, of side ``n_max + 1``, and zero where
            ``n1 + n2 > n_max``. With ``n_models``, the members run along a first axis.
        **kwargs
            ``x_0``, ``y_0``, ``beta`` and any other keyword of the class.

        Returns
        -------
        model : model of this class
            Of order ``len(array) - 1``.

        Examples
        --------
        >>> from astropy_shapelets import Shapelet2D
        >>> Shapelet2D.from_coefficients([[10, 2], [1, 0]], beta=3)
        <Shapelet2D(n_max=1, x_0=0., y_0=0., beta=3., c0_0=10., c1_0=1., c0_1=2.)>
        """
        square = _checked_square(array, int((kwargs.get("n_models") or 1) > 1))
        return cls._from_vector(to_vector(square), square.shape[-1] - 1, **kwargs)

    @property
    def coefficients(self) -> np.ndarray:
        """A copy of the coefficients as a square array, indexed ``[n1, n2]``.

        Assign a whole array to change them.
        """
        vector, unit = self._vector()
        return with_unit(to_square(vector), unit)

    @coefficients.setter
    def coefficients(self, array: Value) -> None:
        self._set_vector(to_vector(_checked_square(array, self.coefficients.ndim - 2)))

    def _jacobian(self) -> np.ndarray:
        """Return the matrix, on the first two axes, that makes the basis elliptical."""
        return np.eye(2)

    @property
    def flux(self) -> Value:
        """The integral over the plane."""
        vector, unit = self._vector()
        flux = moments.flux(vector, self._length("beta"))
        return with_unit(flux, self._scaled_unit(unit, self._length_unit, 1))

    @property
    def centroid(self) -> tuple[Value, Value]:
        """The unweighted centroid ``(x, y)``; not finite if the flux is zero."""
        dx, dy, *_ = self._moments()
        return (
            with_unit(self._length("x_0") + dx, self._length_unit),
            with_unit(self._length("y_0") + dy, self._length_unit),
        )

    @property
    def second_moments(self) -> tuple[Value, Value, Value]:
        """The unweighted ``(xx, xy, yy)`` about the centroid, divided by the flux."""
        unit = self._length_unit and self._length_unit**2
        xx, xy, yy = (with_unit(value, unit) for value in self._moments()[2:])
        return xx, xy, yy

    @property
    def size(self) -> Value:
        """The rms radius, ``sqrt(xx + yy)``; NaN if negative wings prevail."""
        *_, xx, _, yy = self._moments()
        with np.errstate(invalid="ignore"):
            return with_unit(np.sqrt(xx + yy), self._length_unit)

    @property
    def flux_err(self) -> Value | None:
        """The 1-sigma error of `flux`; `None` if there is no ``cov_matrix``."""
        errors = self._errors_of(_summary)
        unit = getattr(self.flux, "unit", None)
        return None if errors is None else with_unit(errors[0], unit)

    @property
    def centroid_err(self) -> tuple[Value, Value] | None:
        """The 1-sigma errors of `centroid`; `None` if there is no ``cov_matrix``."""
        if (errors := self._errors_of(_summary)) is None:
            return None
        x, y = with_unit(errors[1:3], self._length_unit)
        return x, y

    @property
    def size_err(self) -> Value | None:
        """The 1-sigma error of `size`; `None` if there is no ``cov_matrix``."""
        errors = self._errors_of(_summary)
        return None if errors is None else with_unit(errors[3], self._length_unit)

    def _moments(self) -> tuple[np.ndarray, ...]:
        vector, beta = self._vector()[0], self._length("beta")
        return moments.centroid_and_moments(vector, beta, self._jacobian())

    @property
    def bounding_box(self) -> tuple[tuple[Value, Value], tuple[Value, Value]]:
        """``((y_low, y_high), (x_low, x_high))``, outside which the basis is gone."""
        along_x, along_y = (np.hypot(*row) * self._reach() for row in self._jacobian())
        return self._interval("y_0", along_y), self._interval("x_0", along_x)

    def _evaluate(
        self,
        lengths: tuple[Value, ...],
        coefficients: tuple[Value, ...],
        to_round: Callable[..., tuple[np.ndarray, ...]] | None = None,
    ) -> Value:
        """Evaluate for ``lengths = (x, y, x_0, y_0, beta)``.

        ``to_round`` maps offsets to the frame in which the basis is round.
        """
        (x, y, x_0, y_0, beta), length = split_units(lengths)
        values, unit = split_units(coefficients)
        x, y = np.asarray(x, float), np.asarray(y, float)
        if to_round is not None:
            (x, y), x_0, y_0 = to_round(x - x_0, y - y_0), 0.0, 0.0
        parameters = [x_0, y_0, np.abs(beta), *values]
        if all(np.size(value) == 1 for value in parameters):
            flat = np.concatenate(parameters, axis=None)
            result = evaluate_2d(flat[3:], x, y, flat[2], (flat[0], flat[1]))
        else:
            basis = basis_2d(x - x_0, y - y_0, self.n_max, np.abs(beta))
            result = weighted_sum(values, basis)
        return with_unit(result, self._scaled_unit(unit, length, -1))

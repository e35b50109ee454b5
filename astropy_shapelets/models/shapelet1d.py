"""The one-dimensional shapelet model, for spectral lines."""

from typing import Any, NamedTuple, Self

import numpy as np
from astropy.modeling.core import Fittable1DModel, Model

from ..core.basis import basis_1d
from ..core.evaluation import offsets, weighted_sum
from ..core.indexing import checked_order
from ..core.lines import best_gaussian, derivatives_1d
from ..core.moments import moment_weights_1d
from ..core.transforms import overlap_matrix
from ..errors import InputError
from .base import ShapeletModel
from .lines import LineParameter, as_line_spread
from .quantities import Value, real_array, split_units, with_unit


class GaussHermite(NamedTuple):
    """The best Gaussian of a line, and the departures from it."""

    mean: Value
    sigma: Value
    h3: float
    h4: float


def _summary(x_0: Value, beta: Value, vector: np.ndarray) -> np.ndarray:
    """Return the flux, centroid and width of vectors on a last axis."""
    n_max, beta = vector.shape[-1] - 1, np.abs(beta)
    area, first, second = (vector @ moment_weights_1d(n_max, p) for p in range(3))
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = first / area
        rms = np.sqrt(second / area - mean**2)
        return np.array(
            np.broadcast_arrays(area * np.sqrt(beta), x_0 + beta * mean, beta * rms)
        )


class Shapelet1D(ShapeletModel, Fittable1DModel):
    r"""A sum of one-dimensional shapelets.

    .. math::

        f(x) = \sum_{n \le n_\mathrm{max}} c_n B_n(x - x_0; \beta)

    The basis is that of `Shapelet2D`. It is orthonormal, so a coefficient has the unit
    of the data times the square root of that of ``x``.

    Parameters
    ----------
    n_max : int
        Highest order, at most 150.
    x_0 : float or `~astropy.units.Quantity`, optional
        Centre of the basis.
    beta : float or `~astropy.units.Quantity`, optional
        Scale of the basis: the sigma of its Gaussian.
    **kwargs
        Coefficients ``c0, c1, ...``, zero by default, and the keywords of any model,
        such as ``fixed``, ``bounds``, ``tied``, ``name`` and ``n_models``.

    Notes
    -----
    ``c1`` is nearly degenerate with ``x_0``, and ``c2`` with ``beta``. In a fit, fix
    one of each pair.

    Examples
    --------
    >>> line = Shapelet1D(4, x_0=5008.0, beta=3.0, c0=10.0, c3=0.5)
    >>> print(f"{line.flux:.2f} {line.centroid:.2f} {line.h3:.3f}")
    32.61 5008.26 0.050
    """

    _lengths = ("x_0", "beta")
    _coefficient_type = LineParameter

    x_0 = LineParameter(default=0.0, description="Centre of the basis")
    beta = LineParameter(default=1.0, description="Scale of the basis")

    def __init__(
        self, n_max: int, *, x_0: Value = 0, beta: Value = 1, **kwargs: Any
    ) -> None:
        super().__init__(n_max, x_0=x_0, beta=beta, **kwargs)

    @staticmethod
    def _names(n_max: int) -> tuple[str, ...]:
        return tuple(f"c{n}" for n in range(n_max + 1))

    @classmethod
    def from_coefficients(cls, array: Value, **kwargs: Any) -> Self:
        """Make a model from its coefficients.

        Parameters
        ----------
        array : array_like or `~astropy.units.Quantity`
            ``c0, c1, ...``. With ``n_models``, the members run along a first axis.
        **kwargs
            ``x_0``, ``beta`` and any other keyword of the class.

        Returns
        -------
        model : `Shapelet1D`
            Of order ``len(array) - 1``.

        Examples
        --------
        >>> from astropy_shapelets import Shapelet1D
        >>> Shapelet1D.from_coefficients([10, 0, 1], x_0=5008, beta=3)
        <Shapelet1D(n_max=2, x_0=5008., beta=3., c0=10., c1=0., c2=1.)>
        """
        vector = real_array("coefficients", array)
        if vector.ndim != 1 + ((kwargs.get("n_models") or 1) > 1) or not vector.size:
            raise InputError(
                f"coefficients must be a 1-D array, not of shape {vector.shape}; a "
                "model set has one more axis first, and needs n_models"
            )
        return cls._from_vector(vector, vector.shape[-1] - 1, **kwargs)

    @property
    def coefficients(self) -> np.ndarray:
        """A copy of the coefficients. Assign a whole array to change them."""
        return with_unit(*self._vector())

    @coefficients.setter
    def coefficients(self, array: Value) -> None:
        self._set_vector(real_array("coefficients", array))

    def evaluate(
        self, x: Value, x_0: Value, beta: Value, *coefficients: Value
    ) -> Value:
        """Return the model at ``x`` for these parameter values.

        Parameters
        ----------
        x : float or array_like
            The points.
        x_0, beta : float or array_like
            The centre and the scale of the basis.
        *coefficients : float or array_like
            The coefficients, in the order of ``param_names``.

        Returns
        -------
        values : float, `~numpy.ndarray` or `~astropy.units.Quantity`
            Of the shape of the inputs. To use the model's own parameters, call it.

        Examples
        --------
        >>> from astropy_shapelets import Shapelet1D
        >>> model = Shapelet1D(0)
        >>> print(f"{model.evaluate(1.0, 0.0, 2.0, 10.0):.3f}")
        4.687
        """
        (x, x_0, beta), length = split_units((x, x_0, beta))
        values, unit = split_units(coefficients)
        basis = basis_1d(offsets(x, x_0), self.n_max, np.abs(beta))
        result = weighted_sum(values, basis)
        return with_unit(result, self._scaled_unit(unit, length, -1))

    def fit_deriv(
        self, x: Value, x_0: Value, beta: Value, *coefficients: Value
    ) -> list[np.ndarray]:
        """Return the derivative with respect to each parameter.

        Parameters
        ----------
        x : float or array_like
            The points.
        x_0, beta : float or array_like
            The centre and the scale of the basis.
        *coefficients : float or array_like
            The coefficients, in the order of ``param_names``.

        Returns
        -------
        derivatives : list of `~numpy.ndarray`
            One for each parameter, in the order of ``param_names``.

        Examples
        --------
        >>> import numpy as np
        >>> from astropy_shapelets import Shapelet1D
        >>> model = Shapelet1D(0)
        >>> print(np.round(model.fit_deriv(1.0, 0.0, 2.0, 10.0), 2))
        [ 1.17 -0.59  0.47]
        """
        vector, scale = self._trial_vector(beta, coefficients)
        d_x, d_beta, basis = derivatives_1d(vector, np.subtract(x, x_0), scale)
        return [-d_x, np.sign(beta) * d_beta, *basis]

    @property
    def bounding_box(self) -> tuple[Value, Value]:
        """``(x_low, x_high)``, outside which the basis is gone."""
        return self._interval("x_0", self._reach())

    def _moments(self) -> np.ndarray:
        return _summary(self._length("x_0"), self._length("beta"), self._vector()[0])

    def _error(self, index: int, like: Value) -> Value | None:
        errors, unit = self._errors_of(_summary), getattr(like, "unit", None)
        return None if errors is None else with_unit(errors[index], unit)

    @property
    def flux(self) -> Value:
        """The integral over ``x``."""
        unit = self._scaled_unit(self._vector()[1], self._length_unit, 1)
        return with_unit(self._moments()[0], unit)

    @property
    def centroid(self) -> Value:
        """The first moment; not finite if the flux is zero."""
        return with_unit(self._moments()[1], self._length_unit)

    @property
    def width(self) -> Value:
        """The rms width about the centroid; NaN if negative wings outweigh the core."""
        return with_unit(self._moments()[2], self._length_unit)

    @property
    def flux_err(self) -> Value | None:
        """The 1-sigma error of `flux`; `None` if there is no ``cov_matrix``."""
        return self._error(0, self.flux)

    @property
    def centroid_err(self) -> Value | None:
        """The 1-sigma error of `centroid`; `None` if there is no ``cov_matrix``."""
        return self._error(1, self.centroid)

    @property
    def width_err(self) -> Value | None:
        """The 1-sigma error of `width`; `None` if there is no ``cov_matrix``."""
        return self._error(2, self.width)

    @property
    def mean(self) -> Value:
        """The value of ``x_0``, where specutils centres a window of given width."""
        return with_unit(self._length("x_0"), self._length_unit)

    @property
    def gauss_hermite(self) -> GaussHermite:
        """``(mean, sigma, h3, h4)``, as van der Marel & Franx define them.

        The line is expanded again about its best Gaussian, where ``c1 = c2 = 0``, and
        there ``h3 = c3 / c0`` and ``h4 = c4 / c0``. They do not depend on the model's
        own centre and scale. ``h3 > 0`` is a wing towards larger ``x``.
        """
        vector, _ = self._single_vector()
        if not vector.any() or not np.isfinite(vector).all():
            raise InputError(f"the coefficients {vector} hold no line; fit them first")
        beta, unit = self._length("beta"), self._length_unit
        # Twice the reach, with over ten samples to the finest oscillation.
        t = np.linspace(-2, 2, 40 * (self.n_max + 10)) * self._reach() / beta
        center, sigma = best_gaussian(t, vector @ basis_1d(t, self.n_max), 1 + 0 * t)
        c = overlap_matrix(4, self.n_max, 1 / sigma, -center / sigma) @ vector
        mean = with_unit(self._length("x_0") + beta * center, unit)
        return GaussHermite(mean, with_unit(beta * sigma, unit), *(c[3:] / c[0]))

    @property
    def h3(self) -> float:
        """The asymmetric Gauss-Hermite moment; see `gauss_hermite`."""
        return self.gauss_hermite.h3

    @property
    def h4(self) -> float:
        """The symmetric Gauss-Hermite moment; see `gauss_hermite`."""
        return self.gauss_hermite.h4

    def convolved(self, lsf: "Model | Value") -> Self:
        """Return the exact convolution with a line-spread function of unit area.

        Parameters
        ----------
        lsf : `Shapelet1D`, ``Gaussian1D``, float or `~astropy.units.Quantity`
            A model is taken about its own centre. A number is a Gaussian's sigma.
            A width in km/s is converted at ``x_0``.

        Returns
        -------
        model : `Shapelet1D`
            The line as it is observed.

        Examples
        --------
        >>> import astropy.units as u
        >>> from astropy_shapelets import Shapelet1D
        >>> line = Shapelet1D(0, x_0=5000 * u.AA, beta=1 * u.AA, c0=1)
        >>> print(f"{line.convolved(60 * u.km / u.s).width:.2f}")
        1.41 Angstrom
        """
        spread = as_line_spread(lsf, self._length_unit, self._length("x_0"))
        checked_order(self.n_max + len(spread.vector) - 1, name="the sum of the orders")
        matrix, gamma = spread.matrix(self.n_max, self._length("beta"))
        return self._like(matrix @ self._single_vector()[0], beta=gamma)

    def deconvolved(self, lsf: "Model | Value", *, n_max: int | None = None) -> Self:
        """Return the line whose convolution with ``lsf`` is nearest to this one.

        Parameters
        ----------
        lsf : `Shapelet1D`, ``Gaussian1D``, float or `~astropy.units.Quantity`
            As in `convolved`, and of smaller scale than this model. The result is
            exact for a Gaussian.
        n_max : int, optional
            Order of the result; by default unchanged.

        Returns
        -------
        model : `Shapelet1D`
            The intrinsic line.

        Examples
        --------
        >>> from astropy_shapelets import Shapelet1D
        >>> print(f"{Shapelet1D(0, beta=5, c0=1).deconvolved(3).width:.2f}")
        4.00
        """
        spread = as_line_spread(lsf, self._length_unit, self._length("x_0"))
        alpha = spread.intrinsic_scale(self._length("beta"))
        matrix, _ = spread.matrix(
            self.n_max if n_max is None else checked_order(n_max), alpha
        )
        condition = np.linalg.cond(matrix)
        # Beyond this, rounding leaves fewer than four digits.
        if condition > 1e12:
            raise InputError(
                f"the line is too narrow to deconvolve at this order (condition number "
                f"{condition:.0e}); lower n_max"
            )
        target = np.pad(self._single_vector()[0], (0, len(matrix)))[: len(matrix)]
        return self._like(np.linalg.lstsq(matrix, target)[0], beta=alpha)

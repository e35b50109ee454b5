"""Shapelets in an elliptical basis."""

from typing import Any, Self

import numpy as np

from ..core.evaluation import derivatives_2d
from ..core.transforms import shear_jacobian
from ..errors import InputError
from .planar import PlanarModel
from .quantities import Value, reduced_shear, value_in, with_unit
from .shapelet2d import Shapelet2D
from .uncertainty import FittedParameter


def _to_round(x: Value, y: Value, g1: Value, g2: Value) -> tuple[np.ndarray, ...]:
    """Return the offsets in the frame where the basis is round."""
    (a, b), (c, d) = shear_jacobian(-g1, -g2)
    return a * x + b * y, c * x + d * y


class EllipticalShapelet2D(PlanarModel):
    """A sum of shapelets whose basis is sheared.

    It equals the `Shapelet2D` with the same coefficients, sheared by ``(g1, g2)``.
    The basis stays orthonormal, and describes a flattened object in far fewer terms.

    Parameters
    ----------
    n_max : int
        Highest order, at most 150.
    x_0, y_0 : float or `~astropy.units.Quantity`, optional
        Centre of the basis.
    beta : float or `~astropy.units.Quantity`, optional
        Geometric mean of the scales along the two axes of the ellipse.
    g1, g2 : float, optional
        Shape of the basis. An axis ratio ``q`` with the major axis at ``angle`` is
        ``g1 + i g2 = (1 - q) / (1 + q) exp(2 i angle)``.
    **kwargs
        Coefficients and keywords, as for `Shapelet2D`.

    Examples
    --------
    >>> model = EllipticalShapelet2D(0, g1=0.2, c0_0=1.0)
    >>> model.to_round().n_max
    22
    """

    g1 = FittedParameter(default=0.0, description="Shear of the basis along x")
    g2 = FittedParameter(default=0.0, description="Shear of the basis along x = y")

    def __init__(
        self,
        n_max: int,
        *,
        x_0: Value = 0,
        y_0: Value = 0,
        beta: Value = 1,
        g1: Value = 0,
        g2: Value = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(n_max, x_0=x_0, y_0=y_0, beta=beta, g1=g1, g2=g2, **kwargs)
        if np.any(np.hypot(self.g1.value, self.g2.value) >= 1):
            raise InputError(f"the shear ({g1}, {g2}) must have a modulus under 1")

    def _jacobian(self) -> np.ndarray:
        return shear_jacobian(*np.broadcast_arrays(self.g1.value, self.g2.value))

    def evaluate(
        self,
        x: Value,
        y: Value,
        x_0: Value,
        y_0: Value,
        beta: Value,
        g1: Value,
        g2: Value,
        *coefficients: Value,
    ) -> Value:
        """Return the model at ``(x, y)`` for these parameter values.

        Parameters
        ----------
        x, y : float or array_like
            The points.
        x_0, y_0, beta : float or array_like
            The centre and the scale of the basis.
        g1, g2 : float or array_like
            Its shape.
        *coefficients : float or array_like
            The coefficients, in the order of ``param_names``.

        Returns
        -------
        values : float, `~numpy.ndarray` or `~astropy.units.Quantity`
            Of the shape of the inputs. To use the model's own parameters, call it.

        Examples
        --------
        >>> from astropy_shapelets import EllipticalShapelet2D
        >>> model = EllipticalShapelet2D(0)
        >>> print(f"{model.evaluate(1.0, 0.0, 0.0, 0.0, 2.0, 0.2, 0.0, 10.0):.3f}")
        2.595
        """
        shear = np.broadcast_arrays(value_in(g1, None), value_in(g2, None))
        return self._evaluate(
            (x, y, x_0, y_0, beta),
            coefficients,
            lambda dx, dy: _to_round(dx, dy, *shear),
        )

    def fit_deriv(
        self,
        x: Value,
        y: Value,
        x_0: Value,
        y_0: Value,
        beta: Value,
        g1: Value,
        g2: Value,
        *coefficients: Value,
    ) -> list[np.ndarray]:
        """Return the derivative with respect to each parameter.

        Parameters
        ----------
        x, y : float or array_like
            The points.
        x_0, y_0, beta : float or array_like
            The centre and the scale of the basis.
        g1, g2 : float or array_like
            Its shape.
        *coefficients : float or array_like
            The coefficients, in the order of ``param_names``.

        Returns
        -------
        derivatives : list of `~numpy.ndarray`
            One for each parameter, in the order of ``param_names``.

        Examples
        --------
        >>> import numpy as np
        >>> from astropy_shapelets import EllipticalShapelet2D
        >>> model = EllipticalShapelet2D(0)
        >>> print(np.round(model.fit_deriv(1.0, 0.0, 0.0, 0.0, 2.0, 0.2, 0.0, 10.0), 2))
        [ 0.43 -0.   -1.08  0.45 -0.    0.26]
        """
        vector, scale = self._trial_vector(beta, coefficients)
        dx, dy = x - x_0, y - y_0
        p, q = _to_round(dx, dy, g1, g2)
        d_p, d_q, d_beta, basis = derivatives_2d(vector, p, q, scale)
        d_x, d_y = _to_round(d_p, d_q, g1, g2)
        norm = 1 - g1**2 - g2**2
        radial = (p * d_p + q * d_q) / norm
        d_g1 = g1 * radial - (dx * d_p - dy * d_q) / np.sqrt(norm)
        d_g2 = g2 * radial - (dy * d_p + dx * d_q) / np.sqrt(norm)
        return [-d_x, -d_y, np.sign(beta) * d_beta, d_g1, d_g2, *basis]

    def to_round(self, *, n_max: int | None = None) -> Shapelet2D:
        """Return the same object as a `Shapelet2D`, to transform or convolve it.

        Parameters
        ----------
        n_max : int, optional
            Order of the result; by default as in `Shapelet2D.sheared`.

        Returns
        -------
        model : `Shapelet2D`
            The same values at every point, in more terms.

        Examples
        --------
        >>> from astropy_shapelets import EllipticalShapelet2D
        >>> disc = EllipticalShapelet2D(0, g1=0.2, c0_0=1)
        >>> same = disc.to_round()
        >>> print(same.n_max, f"{same(1, 1):.6f} {disc(1, 1):.6f}")
        22 0.190959 0.190959
        """
        unsheared = Shapelet2D._from_vector(
            with_unit(*self._single_vector()), self.n_max, **self._placement()
        )
        return unsheared.sheared(self.g1.value, self.g2.value, n_max=n_max)

    @classmethod
    def from_round(
        cls, model: Shapelet2D, g1: float, g2: float, *, n_max: int | None = None
    ) -> Self:
        """Expand a `Shapelet2D` in an elliptical basis of the same centre and area.

        Parameters
        ----------
        model : `Shapelet2D`
            The object.
        g1, g2 : float
            Shape of the new basis.
        n_max : int, optional
            Order of the result; by default as in `Shapelet2D.sheared`.

        Returns
        -------
        model : `EllipticalShapelet2D`
            The same values at every point.

        Examples
        --------
        >>> from astropy_shapelets import EllipticalShapelet2D, Shapelet2D
        >>> disc = Shapelet2D(0, c0_0=1).sheared(0.2, 0)
        >>> short = EllipticalShapelet2D.from_round(disc, 0.2, 0, n_max=0)
        >>> print(disc.n_max, short.n_max, f"{short.flux / disc.flux:.6f}")
        22 0 1.000000
        """
        g1, g2 = reduced_shear(g1, g2)
        unsheared = model.sheared(-g1, -g2, n_max=n_max)
        return cls.from_coefficients(
            unsheared.coefficients, g1=g1, g2=g2, **model._placement()
        )

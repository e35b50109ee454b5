"""The two-dimensional shapelet model."""

from typing import Any, Self

import numpy as np
from astropy import units as u

from ..core.evaluation import derivatives_2d
from ..core.indexing import checked_order
from ..core.polar import from_bvec, from_polar, polar_indices, to_bvec, to_polar
from ..errors import InputError, import_extra
from .quantities import Value, with_unit
from .transformable import TransformableModel


class Shapelet2D(TransformableModel):
    r"""A sum of Cartesian shapelets, sampled at points.

    .. math::

        f(x, y) = \sum_{n_1 + n_2 \le n_\mathrm{max}} c_{n_1 n_2}
        B_{n_1}(x - x_0; \beta) \, B_{n_2}(y - y_0; \beta), \qquad
        B_n(x; \beta) = \frac{H_n(x / \beta) \, e^{-x^2 / 2 \beta^2}}
        {\sqrt{2^n n! \sqrt{\pi} \beta}}

    The basis is orthonormal, so a coefficient has the unit of the data times a length.

    Parameters
    ----------
    n_max : int
        Highest order, at most 150.
    x_0, y_0 : float or `~astropy.units.Quantity`, optional
        Centre of the basis.
    beta : float or `~astropy.units.Quantity`, optional
        Scale of the basis: the sigma of its Gaussian.
    **kwargs
        Coefficients ``c{n1}_{n2}``, zero by default, and the keywords of any model,
        such as ``fixed``, ``bounds``, ``tied``, ``name`` and ``n_models``. The
        coefficients run ``c0_0, c1_0, c0_1, c2_0, c1_1, c0_2, ...``

    Notes
    -----
    A small change of centre or scale can be undone by the coefficients, so a fit with
    everything free is nearly degenerate. Fix ``x_0``, ``y_0`` and ``beta``, or use
    `decompose`.

    Examples
    --------
    >>> model = Shapelet2D(2, beta=2.0, c0_0=10.0, c2_0=1.0)
    >>> print(f"{model.flux:.2f} {model.sheared(0.1, 0.2).flux:.2f}")
    75.91 75.91
    """

    def __init__(
        self,
        n_max: int,
        *,
        x_0: Value = 0,
        y_0: Value = 0,
        beta: Value = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(n_max, x_0=x_0, y_0=y_0, beta=beta, **kwargs)

    def evaluate(
        self,
        x: Value,
        y: Value,
        x_0: Value,
        y_0: Value,
        beta: Value,
        *coefficients: Value,
    ) -> Value:
        """Return the model at ``(x, y)`` for these parameter values.

        Parameters
        ----------
        x, y : float or array_like
            The points.
        x_0, y_0, beta : float or array_like
            The centre and the scale of the basis.
        *coefficients : float or array_like
            The coefficients, in the order of ``param_names``.

        Returns
        -------
        values : float, `~numpy.ndarray` or `~astropy.units.Quantity`
            Of the shape of the inputs. To use the model's own parameters, call it.

        Examples
        --------
        >>> from astropy_shapelets import Shapelet2D
        >>> model = Shapelet2D(0)
        >>> print(f"{model.evaluate(1.0, 0.0, 0.0, 0.0, 2.0, 10.0):.3f}")
        2.489
        """
        return self._evaluate((x, y, x_0, y_0, beta), coefficients)

    def fit_deriv(
        self,
        x: Value,
        y: Value,
        x_0: Value,
        y_0: Value,
        beta: Value,
        *coefficients: Value,
    ) -> list[np.ndarray]:
        """Return the derivative with respect to each parameter.

        Parameters
        ----------
        x, y : float or array_like
            The points.
        x_0, y_0, beta : float or array_like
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
        >>> from astropy_shapelets import Shapelet2D
        >>> model = Shapelet2D(0)
        >>> print(np.round(model.fit_deriv(1.0, 0.0, 0.0, 0.0, 2.0, 10.0), 2))
        [ 0.62 -0.   -0.93  0.25]
        """
        vector, scale = self._trial_vector(beta, coefficients)
        d_x, d_y, d_beta, basis = derivatives_2d(vector, x - x_0, y - y_0, scale)
        return [-d_x, -d_y, np.sign(beta) * d_beta, *basis]

    @property
    def polar_coefficients(self) -> np.ndarray:
        """The complex polar coefficients, indexed ``[n, m]``; ``m`` may be negative.

        The convention is Massey & Refregier's: turning the object anticlockwise by
        ``angle`` multiplies them by ``exp(i m angle)``. The shape is
        ``(n_max + 1, 2 n_max + 1)``, with zeros unless ``n - abs(m)`` is 0, 2, 4, ...
        """
        vector, unit = self._vector()
        n, m = polar_indices(self.n_max)
        table = np.zeros((*vector.shape[:-1], n[-1] + 1, 2 * n[-1] + 1), complex)
        table[..., n, m] = to_polar(vector)
        return with_unit(table, unit)

    @classmethod
    def from_polar(cls, array: Value, **kwargs: Any) -> Self:
        """Make a model from polar coefficients.

        Parameters
        ----------
        array : array_like or `~astropy.units.Quantity`
            As `polar_coefficients`. The object is real, so ``[n, -m]`` must be the
            conjugate of ``[n, m]``; or leave every negative ``m`` at zero.
        **kwargs
            ``x_0``, ``y_0``, ``beta`` and any other keyword of the class.

        Returns
        -------
        model : `Shapelet2D`
            The same object in the Cartesian basis.

        Examples
        --------
        >>> from astropy_shapelets import Shapelet2D
        >>> galaxy = Shapelet2D(2, beta=2, c0_0=10, c2_0=1)
        >>> same = Shapelet2D.from_polar(galaxy.polar_coefficients, beta=2)
        >>> print(f"{same.c2_0.value:.3f}")
        1.000
        """
        table = np.array(array, complex)
        if table.ndim != 2 or table.shape[1] != 2 * len(table) - 1:
            raise InputError(
                "polar coefficients need the shape (n_max + 1, 2 n_max + 1), not "
                f"{table.shape}"
            )
        n_max = checked_order(len(table) - 1)
        n, m = polar_indices(n_max)
        if not table[:, n_max + 1 :].any():
            table[:, n_max + 1 :] = table[:, n_max:0:-1].conj()
        vector = from_polar(table[n, m])
        # Coefficients that were stored in single precision must pass.
        tolerance = 1e-6 * np.abs(table).max()
        table[n, m] -= to_polar(vector)
        if np.abs(table).max() > tolerance:
            raise InputError(
                "these are not the polar coefficients of a real object: [n, -m] must "
                "be the conjugate of [n, m], and zero unless n - |m| is 0, 2, 4, ..."
            )
        unit = getattr(array, "unit", None)
        return cls._from_vector(with_unit(vector, unit), n_max, **kwargs)

    def to_galsim(self) -> Any:
        """Return the same profile as a ``galsim.Shapelet``, with ``(x_0, y_0)`` at 0.

        Angles are converted to arcsec. Other units are dropped.

        Returns
        -------
        shapelet : ``galsim.Shapelet``
            Of the same order and scale.

        Examples
        --------
        >>> from astropy_shapelets import Shapelet2D
        >>> galaxy = Shapelet2D(2, beta=2, c0_0=10, c2_0=1)
        >>> print(f"{galaxy.to_galsim().flux:.3f} {galaxy.flux:.3f}")
        75.911 75.911
        """
        galsim = import_extra("galsim", "simulate")
        vector, _ = self._single_vector()
        beta, unit = self._length("beta"), self._length_unit
        angular = unit is not None and unit.is_equivalent(u.arcsec)
        ratio = unit.to(u.arcsec) if unit is not None and angular else 1.0
        bvec = to_bvec(vector * ratio, beta * ratio)
        return galsim.Shapelet(beta * ratio, self.n_max, bvec)

    @classmethod
    def from_galsim(cls, shapelet: Any, *, x_0: float = 0, y_0: float = 0) -> Self:
        """Make a model with the profile of a ``galsim.Shapelet``.

        Parameters
        ----------
        shapelet : ``galsim.Shapelet``
            Its ``sigma`` becomes ``beta``, with no unit.
        x_0, y_0 : float, optional
            Where to put its origin.

        Returns
        -------
        model : `Shapelet2D`
            Of the same order and scale.

        Examples
        --------
        >>> import galsim
        >>> from astropy_shapelets import Shapelet2D
        >>> model = Shapelet2D.from_galsim(galsim.Shapelet(2.0, 0, [100.0]), x_0=15)
        >>> print(f"{model.flux:.1f}", *model.centroid)
        100.0 15.0 0.0
        """
        if not hasattr(shapelet, "bvec"):
            raise InputError(
                f"a galsim.Shapelet is needed, not a {type(shapelet).__name__}; use "
                "galsim.Shapelet.fit, or draw the profile and decompose the image"
            )
        vector = from_bvec(shapelet.bvec, shapelet.sigma)
        placement = {"x_0": x_0, "y_0": y_0, "beta": shapelet.sigma}
        return cls._from_vector(vector, shapelet.order, **placement)

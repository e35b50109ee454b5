"""What the two PSF models share: their parameters and their life in photutils."""

import sys
from collections.abc import Callable, Sequence
from math import inf
from typing import Any, Self

import numpy as np
from astropy.modeling import Fittable2DModel, Parameter
from astropy.units import Quantity, UnitBase
from numpy.typing import ArrayLike

from ..core.indexing import checked_order, to_square, to_vector
from ..errors import InputError
from .field import PSFField
from .polynomial import monomials
from .scales import Scales

#: The highest order of one component; the convolution loses its digits beyond it.
MAX_PSF_ORDER = 40


class PSFModel(Fittable2DModel):
    """A star of a given flux and position, whose shape is not a parameter."""

    flux = Parameter(default=1.0, description="Total flux")
    x_0 = Parameter(default=0.0, description="Position along x, in pixels")
    y_0 = Parameter(default=0.0, description="Position along y, in pixels")

    # Otherwise astropy would take the type annotations of `evaluate` for units.
    input_units = None
    return_units = None

    def __init__(
        self, field: PSFField, *, normalize: bool = True, **kwargs: Any
    ) -> None:
        self._field, self._normalize = field, bool(normalize)
        super().__init__(**kwargs)

    @classmethod
    def _from_field(cls, field: PSFField, **kwargs: Any) -> Self:
        model = cls.__new__(cls)
        PSFModel.__init__(model, field, **kwargs)
        return model

    @property
    def normalize(self) -> bool:
        """Whether a star's pixels sum to ``flux``, whatever its coefficients sum to.

        It is `False` for a converted ePSF, whose own sum is part of its zero point.
        """
        return self._normalize

    def _total(self, x: ArrayLike, y: ArrayLike) -> np.ndarray | float:
        """Return the sum over the pixels of a star of unit ``flux``."""
        if self._normalize:
            return 1.0
        field = self._field
        terms = monomials(_in_pixels(x), _in_pixels(y), field.degree, field.bounds)
        return terms @ field.coefficients @ field.scales.flux_weights

    @property
    def betas(self) -> tuple[float, ...]:
        """The scale of each component, in pixels."""
        return self._field.scales.betas

    @property
    def orders(self) -> tuple[int, ...]:
        """The highest order of each component."""
        return self._field.scales.orders

    @property
    def fwhm(self) -> float:
        """The FWHM of the circular average, in pixels, at the middle of the field."""
        return self._field.fwhm

    @property
    def radius(self) -> float:
        """The radius in pixels that holds all but 0.02% of the light."""
        return self._field.radius

    # A method with a `factor` keyword would make a model with a user's box unpicklable.
    @property
    def bounding_box(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """The square that reaches `radius` from the star, as ``(y, x)`` limits."""
        x, y, radius = self.x_0.value, self.y_0.value, self.radius
        return (y - radius, y + radius), (x - radius, x + radius)

    def evaluate(
        self, x: ArrayLike, y: ArrayLike, flux: float, x_0: float, y_0: float
    ) -> np.ndarray:
        """Return the flux in the pixels centred at ``(x, y)``.

        Parameters
        ----------
        x, y : float or array_like
            The centres of the pixels.
        flux, x_0, y_0 : float or array_like
            The star's flux and position.

        Returns
        -------
        values : float, `~numpy.ndarray` or `~astropy.units.Quantity`
            Of the shape of the inputs. To use the model's own parameters, call it.

        Examples
        --------
        >>> from astropy_shapelets import ShapeletPSF
        >>> psf = ShapeletPSF([[[1.0]]], [2.0])
        >>> print(f"{psf.evaluate(10, 20, 1000, 10, 20):.2f}")
        39.79
        """
        _forget_cached_groups()
        values = _for_each_star(self._field.values, x, y, x_0, y_0)
        return flux * self._total(x_0, y_0) * values

    def fit_deriv(
        self, x: ArrayLike, y: ArrayLike, flux: float, x_0: float, y_0: float
    ) -> list[np.ndarray]:
        """Return the derivatives with respect to ``flux``, ``x_0`` and ``y_0``.

        Parameters
        ----------
        x, y : float or array_like
            The centres of the pixels.
        flux, x_0, y_0 : float or array_like
            The star's flux and position.

        Returns
        -------
        derivatives : list of `~numpy.ndarray`
            One for each parameter, in the order of ``param_names``.

        Examples
        --------
        >>> import numpy as np
        >>> from astropy_shapelets import ShapeletPSF
        >>> psf = ShapeletPSF([[[1.0]]], [2.0])
        >>> print(np.round(psf.fit_deriv(11, 21, 1000, 10, 20), 3))
        [0.031 7.747 7.747]
        """
        value, d_x, d_y = _for_each_star(self._field.values_and_slopes, x, y, x_0, y_0)
        total = self._total(x_0, y_0)
        return [total * value, flux * total * d_x, flux * total * d_y]

    def _parameter_units_for_data_units(
        self, inputs_unit: dict[str, UnitBase], outputs_unit: dict[str, UnitBase]
    ) -> dict[str, UnitBase]:
        x, y = (inputs_unit[name] for name in self.inputs)
        return {"flux": outputs_unit[self.outputs[0]], "x_0": x, "y_0": y}

    def _squares(self) -> list[np.ndarray]:
        """Return each scale's coefficients, indexed ``[term, n1, n2]``."""
        field = self._field
        return [to_square(field.coefficients[:, part]) for part in field.scales.parts]

    def _description(self) -> dict[str, object]:
        return {"betas": tuple(round(b, 3) for b in self.betas), "orders": self.orders}

    def __repr__(self) -> str:
        return self._format_repr(kwargs=self._description())

    def __str__(self) -> str:
        return self._format_str(keywords=list(self._description().items()))


def pack_components(
    coefficients: Sequence[ArrayLike], betas: ArrayLike, ndim: int
) -> tuple[Scales, np.ndarray]:
    """Check one array of square coefficients for each scale, and join them."""
    scales = np.array(betas, dtype=float, ndmin=1)
    squares = [np.asarray(square, dtype=float) for square in coefficients]
    if not (len(scales) and np.all((scales > 0) & (scales < inf))):
        raise InputError(f"betas must be positive numbers of pixels, not {betas!r}")
    shapes = [square.shape for square in squares]
    if len(shapes) != len(scales) or any(
        len(s) != ndim or s[-1] != s[-2] or s[:-2] != shapes[0][:-2] for s in shapes
    ):
        raise InputError(
            f"coefficients must hold a {ndim}-D array, square in its last two axes, "
            f"for each of the {len(scales)} betas; the shapes are {shapes}"
        )
    orders = tuple(checked_order(s[-1] - 1, MAX_PSF_ORDER) for s in shapes)
    vectors = [to_vector(square) for square in squares]
    if any(
        np.count_nonzero(square) > np.count_nonzero(vector)
        for square, vector in zip(squares, vectors, strict=True)
    ):
        raise InputError(
            "coefficients with n1 + n2 above n_max must be zero; pad the arrays with "
            "zeros to keep them"
        )
    return Scales(tuple(scales.tolist()), orders), np.concatenate(vectors, axis=-1)


def _for_each_star(
    function: Callable[..., np.ndarray], *coordinates: ArrayLike
) -> np.ndarray:
    """Call ``function(x, y, x_0, y_0)`` once for each distinct position."""
    x, y, x_0, y_0 = map(_in_pixels, coordinates)
    if x_0.size == y_0.size == 1:
        return function(x, y, x_0.item(), y_0.item())
    x, y, x_0, y_0 = np.broadcast_arrays(x, y, x_0, y_0)
    stars, owner = np.unique(x_0 + 1j * y_0, return_inverse=True)
    order = np.argsort(owner.ravel(), kind="stable")
    pieces = [
        function(x[owner == i], y[owner == i], star.real, star.imag)
        for i, star in enumerate(stars)
    ]
    values = np.concatenate(pieces, axis=-1)[..., np.argsort(order)]
    return values.reshape(*values.shape[:-1], *x.shape)


def _in_pixels(value: ArrayLike) -> np.ndarray:
    if isinstance(value, Quantity):
        value = value.to_value("pix" if value.unit != "" else "")
    return np.asarray(value, dtype=float)


def _forget_cached_groups() -> None:
    """Keep photutils 3.0 from fitting a group of stars with an earlier PSF.

    It caches a copy of the model for each class name and group size, across all
    photometry objects. An entry is evaluated before it can be looked up again, so
    dropping it here means that it is never reused. photutils 3.1 has no such cache.
    """
    module = sys.modules.get("photutils.psf._components")
    if cache := getattr(module, "_FLAT_MODEL_CACHE", None):
        for key in list(cache):
            if key[1].endswith("ShapeletPSF"):
                cache.pop(key, None)

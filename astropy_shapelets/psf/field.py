"""The shape of a PSF across a field: the arrays behind both PSF models."""

from dataclasses import dataclass
from functools import cached_property
from math import pi, sqrt
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..core.evaluation import evaluate_2d
from ..core.indexing import order_of
from ..errors import InputError
from .pointwise import FEW_POINTS, StarEvaluator
from .polynomial import Bounds, monomials
from .scales import Scales

# A fifth of a millimagnitude, which no photometry can see.
_NEGLIGIBLE_FLUX = 2e-4


@dataclass(frozen=True, eq=False)
class PSFField:
    """Coefficients indexed ``[polynomial term, basis function]``.

    It never changes, so copies of a model share it. Everything it returns has been
    divided by the flux at that position.
    """

    scales: Scales
    coefficients: np.ndarray
    bounds: Bounds = (-0.5, 0.5, -0.5, 0.5)

    def __post_init__(self) -> None:
        # BLAS rounds differently for each memory order, and a reloaded PSF must not.
        ordered = np.ascontiguousarray(self.coefficients, dtype=float)
        object.__setattr__(self, "coefficients", ordered)
        if not np.isfinite(self.coefficients).all():
            raise InputError("the PSF's coefficients must be finite")
        if not self._flux_terms[0] > 0:
            raise InputError(
                f"the PSF is empty: its flux is {self._flux_terms[0]:g}; "
                "it must be positive"
            )

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[object, ...]:
        return PSFField, (self.scales, self.coefficients, self.bounds)

    @cached_property
    def degree(self) -> int:
        """The degree of the polynomial."""
        return order_of(len(self.coefficients))

    @cached_property
    def _flux_terms(self) -> np.ndarray:
        return self.coefficients @ self.scales.flux_weights

    def terms(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        """Return the weight of each row of coefficients, on a last axis."""
        terms = monomials(x, y, self.degree, self.bounds)
        return terms / (terms @ self._flux_terms)[..., None]

    def vectors(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        """Return the coefficients at these positions, on a last axis."""
        return self.terms(x, y) @ self.coefficients

    def fourier(
        self, kx: ArrayLike, ky: ArrayLike, x: ArrayLike, y: ArrayLike
    ) -> np.ndarray:
        """Return the transform, indexed ``[position, ky, kx]``."""
        kx, ky = (np.array(k, dtype=float, ndmin=1) for k in (kx, ky))
        terms = self.terms(np.ravel(x), np.ravel(y))
        if len(terms) <= len(self.coefficients):
            return self.scales.fourier(terms @ self.coefficients, kx, ky)
        planes = self.scales.fourier(self.coefficients, kx, ky)
        return np.tensordot(terms, planes.view(float), 1).view(complex)

    @cached_property
    def _evaluator(self) -> StarEvaluator:
        return StarEvaluator(self.scales, self.coefficients, self.bounds)

    def values(
        self, x: np.ndarray, y: np.ndarray, x_0: float, y_0: float
    ) -> np.ndarray:
        """Evaluate a star at ``(x_0, y_0)``."""
        if x.shape == y.shape and x.size <= FEW_POINTS:
            return self._evaluator(x, y, x_0, y_0)[0]
        vector = self.vectors(x_0, y_0)
        parts = [
            evaluate_2d(vector[part], x, y, beta, (x_0, y_0))
            for part, beta in zip(self.scales.parts, self.scales.betas, strict=True)
        ]
        return np.sum(parts, axis=0)

    def values_and_slopes(
        self, x: np.ndarray, y: np.ndarray, x_0: float, y_0: float
    ) -> np.ndarray:
        """Stack `values` and its derivatives with respect to ``x_0`` and ``y_0``."""
        if x.shape != y.shape:
            x, y = np.broadcast_arrays(x, y)
        return self._evaluator(x, y, x_0, y_0)

    @cached_property
    def _rings(self) -> tuple[np.ndarray, np.ndarray]:
        """Return radii, and the PSF at mid-field on circles of those radii."""
        betas, orders = self.scales.betas, self.scales.orders
        reach = max(
            b * (sqrt(2 * n + 1) + 5) for b, n in zip(betas, orders, strict=True)
        )
        radii = np.r_[0, np.geomspace(min(betas) / 20, reach, 300)]
        angles = np.linspace(0, 2 * pi, 16, endpoint=False)
        x_0, y_0 = np.mean(np.reshape(self.bounds, (2, 2)), axis=1)
        x, y = np.outer(radii, np.cos(angles)), np.outer(radii, np.sin(angles))
        return radii, self.values(x_0 + x, y_0 + y, x_0, y_0)

    @cached_property
    def fwhm(self) -> float:
        """The full width at half maximum of the circular average, at mid-field."""
        radii, rings = self._rings
        profile = rings.mean(axis=1)
        last = np.flatnonzero(profile >= profile.max() / 2)[-1]
        pair = [last + 1, last]
        return float(2 * np.interp(profile.max() / 2, profile[pair], radii[pair]))

    @cached_property
    def radius(self) -> float:
        """The radius beyond which the absolute flux is negligible."""
        radii, rings = self._rings
        light = 2 * pi * radii * np.gradient(radii) * np.abs(rings).mean(axis=1)
        beyond = np.cumsum(light[::-1])[::-1]
        return float(np.interp(-_NEGLIGIBLE_FLUX, light / 2 - beyond, radii))

"""A PSF that is the same everywhere."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..models.shapelet2d import Shapelet2D
from .base import PSFModel, pack_components
from .convert import field_from_image, field_from_image_psf, to_image_psf
from .field import PSFField

__all__ = ["ShapeletPSF"]


class ShapeletPSF(PSFModel):
    """A PSF as a sum of shapelet expansions at one or more scales.

    It is a photutils PSF model: the value at a pixel's centre is the flux in that
    pixel, so the pixel response is part of it. The shape is fixed; only ``flux``,
    ``x_0`` and ``y_0`` are fitted.

    Parameters
    ----------
    coefficients : sequence of array_like
        One square array for each scale, indexed ``[n1, n2]``, of order 40 or less.
        They are divided by their total flux.
    betas : sequence of float
        The scales, in pixels.
    flux, x_0, y_0 : float, optional
        The star's total flux and position.
    **kwargs
        As for any `~astropy.modeling.Model`.

    See Also
    --------
    VaryingShapeletPSF, build_psf

    Examples
    --------
    >>> import numpy as np
    >>> from astropy_shapelets import ShapeletPSF
    >>> y, x = np.mgrid[-20:21, -20:21]
    >>> psf = ShapeletPSF.from_image((1 + (x**2 + y**2) / 16) ** -3.5)
    >>> round(psf.fwhm, 1), round(float(psf(x, y).sum()), 3)
    (3.7, 1.0)
    """

    def __init__(
        self,
        coefficients: Sequence[ArrayLike],
        betas: Sequence[float],
        *,
        flux: Any = 1.0,
        x_0: Any = 0.0,
        y_0: Any = 0.0,
        **kwargs: Any,
    ) -> None:
        scales, vector = pack_components(coefficients, betas, 2)
        field = PSFField(scales, vector[None])
        super().__init__(field, flux=flux, x_0=x_0, y_0=y_0, **kwargs)

    @classmethod
    def from_image(
        cls,
        image: ArrayLike,
        *,
        oversampling: float | tuple[float, float] = 1,
        origin: tuple[float, float] | None = None,
    ) -> Self:
        """Fit a PSF image, at as many scales as its wings need.

        Parameters
        ----------
        image : array_like
            The PSF with its pixel response and no background, of any positive flux.
        oversampling : float or (float, float), optional
            Samples per image pixel; a pair is ``(y, x)``, as in photutils.
        origin : (float, float), optional
            The ``(x, y)`` in ``image`` that ``x_0, y_0`` stand for. The default is
            the middle, ``(n - 1) / 2``, unless the PSF's core is more than a tenth of
            its FWHM from there; then it is the core.

        Returns
        -------
        psf : `ShapeletPSF`
            With unit flux, at ``(0, 0)``.
        """
        return cls._from_field(field_from_image(image, oversampling, origin))

    @classmethod
    def from_image_psf(cls, psf: Any) -> Self:
        """Fit a photutils ``ImagePSF``, keeping its origin, position and ``flux``.

        The shape is normalised, even if the ``ImagePSF``'s data are not.
        """
        field = field_from_image_psf(psf)
        return cls._from_field(field, flux=psf.flux, x_0=psf.x_0, y_0=psf.y_0)

    def to_image_psf(
        self, *, oversampling: int = 4, radius: float | None = None
    ) -> Any:
        """Sample the PSF as a photutils ``ImagePSF`` with the same parameters.

        Parameters
        ----------
        oversampling : int, optional
            Samples per pixel.
        radius : float, optional
            Half the image's width, in pixels. The default is `radius`.
        """
        return to_image_psf(self, oversampling, radius)

    @property
    def components(self) -> tuple[Shapelet2D, ...]:
        """One `Shapelet2D` for each scale, at the origin, with a total flux of 1."""
        vector = self._field.vectors(0, 0)
        parts = zip(self._field.scales.parts, self.orders, self.betas, strict=True)
        return tuple(
            Shapelet2D._from_vector(vector[part], n_max, beta=beta)
            for part, n_max, beta in parts
        )

    def fourier(self, kx: ArrayLike, ky: ArrayLike) -> np.ndarray:
        """Return the transform of the PSF with unit flux at the origin.

        Parameters
        ----------
        kx, ky : array_like
            1-D wavenumbers, in radians per pixel.

        Returns
        -------
        transform : `~numpy.ndarray`
            The integral of ``PSF exp(-i k x)``, indexed ``[ky, kx]``.
        """
        return self._field.fourier(kx, ky, 0, 0)[0]

    def _get_state(self) -> dict[str, Any]:
        squares = [square[0] for square in self._squares()]
        return {"coefficients": squares, "betas": list(self.betas)}

    @classmethod
    def _from_state(cls, state: dict[str, Any], **kwargs: Any) -> Self:
        return cls(state["coefficients"], state["betas"], **kwargs)

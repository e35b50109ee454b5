"""A PSF that is the same everywhere."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from astropy.modeling import Model
from numpy.typing import ArrayLike

from ..errors import InputError
from ..models.shapelet2d import Shapelet2D
from .base import PSFModel, pack_components
from .convert import (
    field_from_image,
    field_from_image_psf,
    field_from_model,
    to_image_psf,
)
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
        As for any `~astropy.modeling.Model`; and ``normalize=False`` to take the
        coefficients as they are.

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

        Examples
        --------
        >>> import numpy as np
        >>> from astropy_shapelets import ShapeletPSF
        >>> y, x = np.mgrid[-40:41, -40:41] / 4
        >>> psf = ShapeletPSF.from_image(np.exp(-(x**2 + y**2) / 2), oversampling=4)
        >>> print(f"FWHM {psf.fwhm:.2f} pixels")
        FWHM 2.35 pixels
        """
        return cls._from_field(field_from_image(image, oversampling, origin))

    @classmethod
    def from_image_psf(cls, psf: Any) -> Self:
        """Fit a photutils ``ImagePSF``, keeping its origin, position and zero point.

        Parameters
        ----------
        psf : `~photutils.psf.ImagePSF`
            Its data need not sum to 1. An ePSF is often normalised within an aperture.

        Returns
        -------
        psf : `ShapeletPSF`
            With the same values for the same ``flux``, so that photometry with either
            gives the same magnitudes.

        Examples
        --------
        >>> import numpy as np
        >>> from photutils.psf import ImagePSF
        >>> from astropy_shapelets import ShapeletPSF
        >>> y, x = np.mgrid[-12:13, -12:13]
        >>> epsf = ImagePSF(np.exp(-(x**2 + y**2) / 8) / 24)
        >>> psf = ShapeletPSF.from_image_psf(epsf)
        >>> print(f"{epsf(x, y).sum():.3f} {psf(x, y).sum():.3f}")
        1.047 1.047
        """
        field = field_from_image_psf(psf)
        star = {"flux": psf.flux, "x_0": psf.x_0, "y_0": psf.y_0}
        return cls._from_field(field, normalize=False, **star)

    @classmethod
    def from_model(cls, model: Model) -> Self:
        """Make a PSF with the shape of a `Shapelet2D`, or of any other 2-D model.

        Parameters
        ----------
        model : `~astropy.modeling.Model`
            A function of pixels, whose value at a pixel's centre is the flux in that
            pixel. A shapelet model of order 40 or less is taken exactly, about its
            ``x_0, y_0``. Any other is sampled about its peak, and fitted.

        Returns
        -------
        psf : `ShapeletPSF`
            With unit flux, at ``(0, 0)``.

        Examples
        --------
        >>> from astropy.modeling.models import Moffat2D
        >>> from astropy_shapelets import Shapelet2D, ShapeletPSF
        >>> star = Shapelet2D(2, x_0=40, y_0=25, beta=1.5, c0_0=300, c1_1=12)
        >>> ShapeletPSF.from_model(star)
        <ShapeletPSF(flux=1., x_0=0., y_0=0., betas=(1.5,), orders=(2,))>
        >>> moffat = Moffat2D(gamma=3, alpha=3)
        >>> print(f"{ShapeletPSF.from_model(moffat).fwhm:.2f} {moffat.fwhm:.2f}")
        3.06 3.06
        """
        if not isinstance(model, Model):
            raise InputError(
                f"model must be an astropy model, not a {type(model).__name__}; for "
                "pixels, use from_image"
            )
        return cls._from_field(field_from_model(model))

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

        Returns
        -------
        psf : `~photutils.psf.ImagePSF`
            With the same zero point.

        Examples
        --------
        >>> from astropy_shapelets import ShapeletPSF
        >>> psf = ShapeletPSF([[[1.0]]], [2.0])
        >>> sampled = psf.to_image_psf(radius=8)
        >>> print(sampled.data.shape, f"{sampled(1, 0):.5f} {psf(1, 0):.5f}")
        (65, 65) 0.03511 0.03511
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

        Examples
        --------
        >>> from astropy_shapelets import ShapeletPSF
        >>> psf = ShapeletPSF([[[1.0]]], [2.0])
        >>> print(psf.fourier([0, 0.5, 1], [0]).real.round(3))
        [[1.    0.607 0.135]]
        """
        return self._field.fourier(kx, ky, 0, 0)[0]

    def _get_state(self) -> dict[str, Any]:
        squares = [square[0] for square in self._squares()]
        return {"coefficients": squares, "betas": list(self.betas)}

    @classmethod
    def _from_state(cls, state: dict[str, Any], **kwargs: Any) -> Self:
        return cls(state["coefficients"], state["betas"], **kwargs)

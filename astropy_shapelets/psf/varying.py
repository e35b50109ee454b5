"""A PSF that changes across the field."""

from collections.abc import Sequence
from copy import copy
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from astropy.table import QTable
from numpy.typing import ArrayLike

from .._typing import ErrorLike
from ..core.indexing import checked_order, order_of
from ..errors import InputError
from .base import PSFModel, pack_components
from .convert import field_from_gridded_psf, to_gridded_psf
from .field import PSFField
from .fitting.cutouts import fit_cutouts
from .model import ShapeletPSF
from .polynomial import MAX_DEGREE, Bounds

if TYPE_CHECKING:
    from photutils.psf import GriddedPSFModel

__all__ = ["VaryingShapeletPSF"]


class _Shared:
    """A table that the copies of a model share; photutils makes one for each star."""

    def __init__(self, table: QTable | None = None) -> None:
        self.table = table

    def __deepcopy__(self, memo: object) -> Self:
        return copy(self)


class VaryingShapeletPSF(PSFModel):
    """A PSF whose shapelet coefficients are polynomials across the field.

    It is a photutils PSF model, like `ShapeletPSF`, in which ``x_0`` and ``y_0`` also
    pick the shape. Make one with `build_psf`, `from_stamps` or `read_psf`.

    Parameters
    ----------
    coefficients : sequence of array_like
        One array for each scale, indexed ``[term, n1, n2]``. The terms are 1, u, v,
        u², uv, v², ... up to degree 6 at most, where u and v run from -1 to 1 across
        ``field_bounds``. At each position the PSF is divided by its flux.
    betas : sequence of float
        The scales, in pixels.
    field_bounds : tuple of float
        ``(x_min, x_max, y_min, y_max)`` of the field. The polynomial carries on for a
        quarter of the field's width beyond them, and is then held constant.
    flux, x_0, y_0 : float, optional
        The star's total flux and position.
    **kwargs
        As for any `~astropy.modeling.Model`.

    Examples
    --------
    >>> from astropy_shapelets import build_psf, simulate_field
    >>> field = simulate_field((600, 600), seed=1, star_density=20, psf_variation=0.05)
    >>> psf = build_psf(field.data)
    >>> print(f"FWHM {psf.at(50, 300).fwhm:.1f} to {psf.at(550, 300).fwhm:.1f} pixels")
    FWHM 3.6 to 3.7 pixels
    """

    _stars = _Shared()

    def __init__(
        self,
        coefficients: Sequence[ArrayLike],
        betas: Sequence[float],
        field_bounds: Bounds,
        *,
        flux: ArrayLike = 1.0,
        x_0: ArrayLike = 0.0,
        y_0: ArrayLike = 0.0,
        **kwargs: Any,
    ) -> None:
        scales, vectors = pack_components(coefficients, betas, 3)
        checked_order(order_of(len(vectors)), MAX_DEGREE, "degree")
        field = PSFField(scales, vectors, _checked_bounds(field_bounds))
        super().__init__(field, flux=flux, x_0=x_0, y_0=y_0, **kwargs)

    @classmethod
    def from_stamps(
        cls,
        stamps: np.ndarray,
        x: ArrayLike,
        y: ArrayLike,
        *,
        degree: int | None = None,
        error: ErrorLike | None = None,
        mask: ArrayLike | None = None,
        fit_background: bool = False,
    ) -> Self:
        """Fit the PSF to cut-outs of stars.

        Each star's flux and centre are fitted too. Neighbours are masked, and stamps
        that do not look like the others are left out; `stars` tells which.

        Parameters
        ----------
        stamps : array_like
            Indexed ``[star, y, x]``, with each star near the middle and the background
            subtracted. A half-width of 5 FWHM or more takes in the wings.
        x, y : array_like
            Each star's position in the field.
        degree : int, optional
            Of the polynomial, up to 6. The default is the lowest that the stars call
            for, up to 4.
        error : float or array_like, optional
            1-sigma noise: one value, one for each star, one map, or one map for each
            star. The default is measured from the stamps.
        mask : array_like, optional
            `True` is bad, as is NaN in ``stamps``.
        fit_background : bool, optional
            Fit a constant to each stamp as well.

        Returns
        -------
        psf : `VaryingShapeletPSF`
            With unit flux, and with the table `stars`.
        """
        field, stars = fit_cutouts(stamps, x, y, degree, error, mask, fit_background)
        return cls._from_field(field)._with_stars(stars)

    def _with_stars(self, stars: QTable | None) -> Self:
        """Keep the table of the stars, and return this model."""
        self._stars = _Shared(None if stars is None else QTable(stars, copy=True))
        return self

    @classmethod
    def from_gridded_psf(
        cls, psf: "GriddedPSFModel", *, degree: int | None = None
    ) -> Self:
        """Fit a photutils ``GriddedPSFModel``, keeping its position and ``flux``.

        Parameters
        ----------
        psf : `~photutils.psf.GriddedPSFModel`
            Its images keep their sums, so photometry has the same zero point.
        degree : int, optional
            Of the polynomial. The default passes through every image of a grid of up
            to 4 by 4, and is 6 for larger grids.

        Returns
        -------
        psf : `VaryingShapeletPSF`
            With the grid's values for the same ``flux``.
        """
        field = field_from_gridded_psf(psf, degree)
        star = {"flux": psf.flux, "x_0": psf.x_0, "y_0": psf.y_0}
        return cls._from_field(field, normalize=False, **star)

    def to_gridded_psf(
        self,
        *,
        grid_shape: tuple[int, int] = (7, 7),
        oversampling: int = 4,
        radius: float | None = None,
    ) -> "GriddedPSFModel":
        """Sample the PSF as a photutils ``GriddedPSFModel`` with the same parameters.

        Parameters
        ----------
        grid_shape : (int, int), optional
            The number of images along ``(y, x)``, from edge to edge of the field.
        oversampling : int, optional
            Samples per pixel.
        radius : float, optional
            Half of each image's width, in pixels. The default is `radius`.

        Returns
        -------
        psf : `~photutils.psf.GriddedPSFModel`
            It interpolates linearly between the images.
        """
        return to_gridded_psf(self, grid_shape, oversampling, radius)

    @property
    def degree(self) -> int:
        """The degree of the polynomial; 0 for a constant PSF."""
        return self._field.degree

    @property
    def field_bounds(self) -> Bounds:
        """``(x_min, x_max, y_min, y_max)`` of the field that the model describes."""
        return self._field.bounds

    @property
    def stars(self) -> QTable | None:
        """The sources considered in the fit, or `None` if it was not fitted to stars.

        Copies of the model share the table. `build_psf` lists its columns.
        """
        return self._stars.table

    def at(self, x: float, y: float) -> ShapeletPSF:
        """Return the PSF at a position in the field, with unit flux at ``(0, 0)``.

        Parameters
        ----------
        x, y : float
            The position in the image, in pixels from zero.

        Returns
        -------
        psf : `ShapeletPSF`
            A constant PSF.
        """
        if np.size(x) != 1 or np.size(y) != 1 or not np.isfinite([x, y]).all():
            raise InputError(f"the position must be two finite numbers, not {x}, {y}")
        vector = self._field.vectors(np.ravel(x), np.ravel(y))
        return ShapeletPSF._from_field(PSFField(self._field.scales, vector))

    def fourier_at(
        self, kx: ArrayLike, ky: ArrayLike, x: ArrayLike, y: ArrayLike
    ) -> np.ndarray:
        """Return `ShapeletPSF.fourier` at many positions.

        Parameters
        ----------
        kx, ky : array_like
            The wavenumbers along each axis of a grid, in radians per pixel.
        x, y : array_like
            Positions in the image, in pixels from zero.

        Returns
        -------
        transform : `~numpy.ndarray`
            Complex, indexed ``[position, ky, kx]``.
        """
        return self._field.fourier(kx, ky, x, y)

    def _description(self) -> dict[str, object]:
        return {**super()._description(), "degree": self.degree}

    def _get_state(self) -> dict[str, Any]:
        return {
            "coefficients": self._squares(),
            "betas": list(self.betas),
            "field_bounds": list(self.field_bounds),
            "stars": self.stars,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any], **kwargs: Any) -> Self:
        model = cls(
            state["coefficients"], state["betas"], state["field_bounds"], **kwargs
        )
        return model._with_stars(state.get("stars"))


def _checked_bounds(bounds: Bounds) -> Bounds:
    limits = np.array(bounds, dtype=float).ravel()
    if len(limits) != 4 or not all(0 < w < np.inf for w in limits[1::2] - limits[::2]):
        raise InputError(
            f"field_bounds must be finite (x_min, x_max, y_min, y_max), not {bounds}"
        )
    x0, x1, y0, y1 = limits.tolist()
    return x0, x1, y0, y1

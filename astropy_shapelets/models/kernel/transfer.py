"""Any kind of PSF as its Fourier transform, which is what deconvolution divides by."""

from collections.abc import Callable
from functools import partial
from math import ceil, pi
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...core.basis import fourier_basis_1d
from ...core.indexing import to_square
from ...errors import InputError
from ...fitting.observations import psf_in_pixels
from .adapter import grid_weights, not_a_psf, psf_pixels

Fourier = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
_MAX_RADIUS = 200
_CENTRE = np.zeros(1)


class Transfer:
    """The transform of a unit-flux PSF, recentred on its core.

    Parameters
    ----------
    fourier : callable
        ``(kx, ky, x, y)`` to an array of shape ``(len(x), len(ky), len(kx))``.
    radius : float
        Pixels beyond which the PSF is negligible.
    bounds : tuple, optional
        ``(x_min, x_max, y_min, y_max)`` over which the PSF varies; `None` if it does
        not.
    band : float
        The highest wavenumber that ``fourier`` knows, in rad/pixel.

    Attributes
    ----------
    fwhm : float
        Diameter of the circle with the area above half maximum, at the field's centre.
    """

    def __init__(
        self,
        fourier: Fourier,
        radius: float,
        bounds: tuple[float, float, float, float] | None = None,
        band: float = 2 * pi,
    ) -> None:
        self._fourier = fourier
        self.radius = min(float(radius), _MAX_RADIUS)
        self.bounds = bounds
        self._band = band
        self._offset = np.zeros(2)
        self._locate_core()

    @property
    def is_constant(self) -> bool:
        """Whether the PSF is the same everywhere."""
        return self.bounds is None

    def sample_positions(self, per_side: int) -> tuple[np.ndarray, np.ndarray]:
        """Return ``x, y`` spread over the field; one point for a constant PSF."""
        if self.bounds is None:
            return _CENTRE, _CENTRE
        steps = (np.arange(per_side) + 0.5) / per_side
        x0, x1, y0, y1 = self.bounds
        x, y = np.meshgrid(x0 + (x1 - x0) * steps, y0 + (y1 - y0) * steps)
        return x.ravel(), y.ravel()

    def at(
        self, kx: np.ndarray, ky: np.ndarray, x: ArrayLike, y: ArrayLike
    ) -> np.ndarray:
        """Return the transform at ``x, y``, indexed ``[position, ky, kx]``."""
        x, y = np.atleast_1d(x).astype(float), np.atleast_1d(y).astype(float)
        ramp = np.outer(
            np.exp(1j * ky * self._offset[1]), np.exp(1j * kx * self._offset[0])
        )
        values = self._fourier(kx, ky, x, y) * ramp
        return np.broadcast_to(values, (len(x), len(ky), len(kx)))

    def image(self, x: float, y: float, size: int) -> np.ndarray:
        """Draw the PSF at ``(x, y)`` in the middle of a square stamp."""
        return self._draw(x, y, np.arange(size) - (size - 1) / 2)

    def _draw(self, x: float, y: float, offsets: np.ndarray) -> np.ndarray:
        period = self.radius + 2 * np.abs(self._offset).max() + np.abs(offsets).max()
        half = ceil(self._band * (period + 2) / (2 * pi))
        k = (np.arange(-half, half) + 0.5) * self._band / half
        waves = np.exp(1j * np.outer(offsets, k)) * (k[1] - k[0]) / (2 * pi)
        return (waves @ self.at(k, k, x, y)[0] @ waves.T).real

    def _locate_core(self) -> None:
        """Set the centre (Gaussian-weighted, so wings do not drag it) and the FWHM."""
        x, y = (p[0] for p in self.sample_positions(1))
        offsets = np.arange(-ceil(self.radius), ceil(self.radius) + 1.0)
        coarse = self._draw(x, y, offsets)
        row, column = np.unravel_index(coarse.argmax(), coarse.shape)
        self._offset = offsets[[column, row]]
        self.fwhm = max(2 * np.sqrt((coarse > coarse.max() / 2).sum() / pi), 1.5)
        for _ in range(3):
            offsets = np.linspace(-2, 2, 97) * self.fwhm
            fine = self._draw(x, y, offsets)
            # A soft threshold makes the area a smooth function of the PSF.
            above = np.clip((fine / fine.max() - 0.5) / 0.1 + 0.5, 0, 1).sum()
            self.fwhm = float(2 * (offsets[1] - offsets[0]) * np.sqrt(above / pi))
            self._offset = self._offset + _weighted_centre(fine, offsets, self.fwhm / 2)


def _weighted_centre(
    image: np.ndarray, offsets: np.ndarray, sigma: float
) -> np.ndarray:
    centre = np.zeros(2)
    for _ in range(25):
        wx, wy = np.exp(-0.5 * ((offsets - centre[:, None]) / sigma) ** 2)
        moments = wy @ image @ (wx * offsets), (wy * offsets) @ image @ wx
        centre = np.array(moments) / (wy @ image @ wx)
    return centre


def as_transfer(psf: Any) -> Transfer:
    """Interpret a PSF model, a `Shapelet2D`, a photutils PSF or an image."""
    from astropy.modeling import Model

    if isinstance(psf, Transfer):
        return psf
    if not isinstance(psf, Model):
        return _from_samples(psf_pixels(psf)[None], (1, 1))

    from photutils.psf import GriddedPSFModel, ImagePSF

    from ...psf.model import ShapeletPSF
    from ...psf.varying import VaryingShapeletPSF
    from ..shapelet2d import Shapelet2D

    psf = psf.copy()
    if isinstance(psf, VaryingShapeletPSF):
        return Transfer(
            psf.fourier_at, psf.radius, psf.field_bounds if psf.degree else None
        )
    if isinstance(psf, ShapeletPSF):
        return Transfer(partial(_anywhere, psf.fourier), psf.radius)
    if isinstance(psf, Shapelet2D):
        return _from_shapelet(psf)
    if isinstance(psf, GriddedPSFModel):
        return _from_samples(psf.data, psf.oversampling, np.asarray(psf.grid_xypos))
    if isinstance(psf, ImagePSF):
        return _from_samples(psf.data[None], psf.oversampling)
    raise not_a_psf(psf)


def _anywhere(
    fourier: Callable[..., np.ndarray], kx: np.ndarray, ky: np.ndarray, *_: np.ndarray
) -> np.ndarray:
    return fourier(kx, ky)[None]


def _check_flux(flux: np.ndarray) -> None:
    if not np.all(flux > 0):
        raise InputError(
            f"the PSF is empty: its flux is {np.min(flux):g}; it must be positive"
        )


def _from_shapelet(model: Any) -> Transfer:
    ((vector, beta),) = psf_in_pixels(model, 0, 0)
    fourier = partial(_shapelet_fourier, to_square(vector), beta)
    radius = beta * (np.sqrt(2 * model.n_max + 1) + 4)
    return Transfer(partial(_anywhere, fourier), radius)


def _shapelet_fourier(
    coefficients: np.ndarray, beta: float, kx: np.ndarray, ky: np.ndarray
) -> np.ndarray:
    along_x, along_y = (
        fourier_basis_1d(k, len(coefficients) - 1, beta) for k in (kx, ky)
    )
    return along_y.T @ coefficients.T @ along_x


def _from_samples(
    planes: np.ndarray, oversampling: ArrayLike, places: np.ndarray | None = None
) -> Transfer:
    """Transform images exactly; ``places`` holds the ``(x, y)`` of each on a grid."""
    planes = np.array(planes, dtype=float)
    _check_flux(planes.sum((1, 2)))
    planes /= planes.sum((1, 2), keepdims=True)
    per_pixel = np.asarray(oversampling, dtype=float)
    rows, columns = (
        (np.arange(n) - (n - 1) / 2) / s
        for n, s in zip(planes.shape[1:], per_pixel, strict=True)
    )
    bounds = None
    if places is not None and len(places) > 1:
        (x0, y0), (x1, y1) = places.min(0), places.max(0)
        bounds = float(x0), float(x1), float(y0), float(y1)
    fourier = partial(_sampled_fourier, planes, columns, rows, places)
    radius = max(rows[-1], columns[-1], 2)
    return Transfer(fourier, radius, bounds, band=pi * min(per_pixel.min(), 2))


def _sampled_fourier(
    planes: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
    places: np.ndarray | None,
    kx: np.ndarray,
    ky: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
) -> np.ndarray:
    if places is not None and len(places) > 1:
        planes = np.tensordot(grid_weights(places, x, y), planes, 1)
    return (
        np.exp(-1j * np.outer(ky, rows)) @ planes @ np.exp(-1j * np.outer(columns, kx))
    )

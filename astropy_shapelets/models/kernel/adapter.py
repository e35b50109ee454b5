"""The one place that decides what can serve as a PSF.

`as_kernel` sorts a PSF into one of two kinds: shapelets or samples. Each kind gives
shapelet components, which the fits convolve with, and a Fourier transform, which the
shear estimators divide by. So both take the same PSFs.
"""

from dataclasses import dataclass
from functools import lru_cache, partial
from math import pi, sqrt

import numpy as np
from astropy import units as u
from astropy.modeling import Model
from numpy.typing import ArrayLike

from ..._typing import PSFLike
from ...core.basis import fourier_basis_1d
from ...core.indexing import order_of, to_square, to_vector
from ...errors import InputError, warn
from ...imaging.exposure import Exposure
from .multiscale import Component, ImageFit, checked_flux, fit_image, normalised
from .sampling import sample_model
from .transfer import Transfer

# A fit that leaves this share of the image no longer stands for the PSF.
_MAX_MISFIT = 0.1


@dataclass(frozen=True)
class ShapeletKernel:
    """A shapelet model. It keeps its coefficients; ``x_0, y_0`` become the origin."""

    model: Model

    def components(
        self, x: float | None = None, y: float | None = None
    ) -> tuple[Component, ...]:
        """Return the PSF at a place, as components whose fluxes add up to 1.

        Scales are in pixels, or for a `Shapelet2D` in the unit of its ``beta``.
        """
        model = self.model
        if hasattr(model, "at"):
            model = model.at(*_position(x, y))
        if hasattr(model, "to_round"):
            model = model.to_round()
        parts = getattr(model, "components", [model])
        if any(np.ndim(p.coefficients) != 2 or p.n_inputs != 2 for p in parts):
            raise InputError("the PSF must be one 2-D model, not 1-D or a model set")
        return normalised(
            [
                Component(to_vector(np.asarray(p.coefficients)), float(p.beta.value))
                for p in parts
            ]
        )

    def transfer(self) -> Transfer:
        """Return the Fourier transform."""
        model = self.model.copy()
        if hasattr(model, "fourier_at"):
            bounds = model.field_bounds if model.degree else None
            return Transfer(model.fourier_at, model.radius, bounds)
        parts = psf_in_pixels(model, 0, 0)
        reach = max(beta * (sqrt(2 * order_of(len(v)) + 1) + 4) for v, beta in parts)
        return Transfer(
            partial(_shapelet_fourier, parts), getattr(model, "radius", reach)
        )


@dataclass(frozen=True)
class SampledKernel:
    """Images of the PSF, with ``(y, x)`` samples to a pixel, recentred on the core.

    ``places`` holds the ``(x, y)`` of each image, if there are several on a grid.
    """

    planes: np.ndarray
    oversampling: tuple[float, ...] = (1, 1)
    places: np.ndarray | None = None

    def components(
        self, x: float | None = None, y: float | None = None
    ) -> tuple[Component, ...]:
        """Return the PSF at a place, fitted at up to four scales, with unit flux."""
        image = self.planes[0]
        if self.places is not None:
            weights = grid_weights(self.places, *_position(x, y))
            image = np.tensordot(weights, self.planes, 1)
        fit = _cached_fit(image.tobytes(), image.shape, self.oversampling)
        if fit.misfit > _MAX_MISFIT:
            warn(
                f"shapelets leave residuals of {fit.misfit:.0%} of the PSF image; use "
                "one with less noise, no neighbours and finer sampling"
            )
        return tuple(Component(vector.copy(), beta) for vector, beta in fit.components)

    def transfer(self) -> Transfer:
        """Return the exact Fourier transform of the images."""
        planes = np.array([plane / checked_flux(plane.sum()) for plane in self.planes])
        rows, columns = (
            (np.arange(n) - (n - 1) / 2) / per_pixel
            for n, per_pixel in zip(
                self.planes.shape[1:], self.oversampling, strict=True
            )
        )
        bounds = None
        if self.places is not None:
            (x0, y0), (x1, y1) = self.places.min(0), self.places.max(0)
            bounds = float(x0), float(x1), float(y0), float(y1)
        fourier = partial(_sampled_fourier, planes, columns, rows, self.places)
        band = pi * min(*self.oversampling, 2)
        return Transfer(fourier, max(rows[-1], columns[-1], 2), bounds, band)


def as_kernel(psf: PSFLike) -> ShapeletKernel | SampledKernel:
    """Interpret a shapelet model or PSF, any other 2-D model, or an image."""
    if not isinstance(psf, Model):
        return SampledKernel(psf_pixels(psf)[None])
    if any(hasattr(psf, name) for name in ("at", "components", "coefficients")):
        return ShapeletKernel(psf)

    from photutils.psf import GriddedPSFModel, ImagePSF

    if not isinstance(psf, (GriddedPSFModel, ImagePSF)):
        image, rate = sample_model(psf)
        return SampledKernel(image[None], (rate, rate))
    images = np.reshape(psf.data, (-1, *psf.data.shape[-2:]))
    return SampledKernel(
        np.array([psf_pixels(image) for image in images]),
        tuple(np.broadcast_to(psf.oversampling, 2).tolist()),
        np.array(psf.grid_xypos) if len(images) > 1 else None,
    )


def psf_in_pixels(psf: PSFLike | None, x: float, y: float) -> tuple[Component, ...]:
    """Return the components of an image's PSF at a position; empty for `None`."""
    unit = getattr(psf, "_length_unit", None)
    if unit not in (None, u.pix):
        raise InputError(
            f"the PSF's beta is in {unit}; for an image, give it in pixels"
        )
    return () if psf is None else as_kernel(psf).components(x, y)


def psf_pixels(psf: PSFLike | None) -> np.ndarray:
    """Return a clean copy of a PSF image, which may have no bad pixels."""
    if psf is None or isinstance(psf, str):
        raise InputError(
            f"the PSF is {psf!r}; make one with build_psf or read one with read_psf"
        )
    try:
        pixels = Exposure(psf).read()
    except InputError as error:
        raise InputError(f"the PSF is not an image or a PSF model: {error}") from error
    if pixels.bad.any():
        raise InputError(
            f"the PSF image has {pixels.bad.sum()} NaN, infinite or masked pixels; "
            "fill them in"
        )
    return pixels.data


def grid_weights(places: np.ndarray, x: ArrayLike, y: ArrayLike) -> np.ndarray:
    """Return the weight of each of a ``GriddedPSFModel``'s images, on the last axis.

    ``places`` holds their ``(x, y)``. Interpolation is linear, as in photutils.
    """
    weights = np.ones(())
    for position, along in zip((x, y), np.transpose(places), strict=True):
        knots = np.unique(along)
        tents = [np.interp(np.asarray(position), knots, knots == p) for p in along]
        weights = weights * np.stack(tents, axis=-1)
    return weights


def _position(x: float | None, y: float | None) -> tuple[float, float]:
    if x is None or y is None:
        raise InputError("this PSF varies over the field; give the position to use")
    return float(x), float(y)


@lru_cache(maxsize=8)
def _cached_fit(
    samples: bytes, shape: tuple[int, ...], oversampling: tuple[float, float]
) -> ImageFit:
    """Remember fits by content, since one PSF usually serves many sources."""
    return fit_image(np.frombuffer(samples).reshape(shape), oversampling)


def _shapelet_fourier(
    parts: tuple[Component, ...], kx: np.ndarray, ky: np.ndarray, *_: np.ndarray
) -> np.ndarray:
    total = np.zeros((1, len(ky), len(kx)), complex)
    for vector, beta in parts:
        square = to_square(vector)
        along_x, along_y = (
            fourier_basis_1d(k, len(square) - 1, beta) for k in (kx, ky)
        )
        total += along_y.T @ square.T @ along_x
    return total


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
    if places is not None:
        planes = np.tensordot(grid_weights(places, x, y), planes, 1)
    return (
        np.exp(-1j * np.outer(ky, rows)) @ planes @ np.exp(-1j * np.outer(columns, kx))
    )

"""Any kind of PSF as a sum of shapelet components, ready to convolve with."""

import warnings
from functools import lru_cache
from typing import Any

import numpy as np
from astropy.modeling import Model
from numpy.typing import ArrayLike

from ...core.indexing import to_vector
from ...errors import InputError, ShapeletsWarning
from ...imaging.exposure import as_frame
from .multiscale import Component, ImageFit, fit_image, normalised

_MAX_MISFIT = 0.1


def psf_components(
    psf: Any, x: float | None = None, y: float | None = None
) -> tuple[Component, ...]:
    """Return a PSF as components about the origin whose fluxes add up to 1.

    Parameters
    ----------
    psf : PSF model, `Shapelet2D`, photutils ``ImagePSF``, ``GriddedPSFModel`` or image
        A shapelet model keeps its coefficients, and its ``x_0, y_0`` become the origin.
        A PSF made of pixels is recentred on its core and fitted at up to four scales.
    x, y : float, optional
        Where on the detector to take a PSF that varies.

    Returns
    -------
    components : tuple of Component
        Each is ``(vector, beta)``. Scales are in pixels, or for a `Shapelet2D` in the
        unit of its ``beta``.
    """
    if not isinstance(psf, Model):
        return _from_samples(psf_pixels(psf), (1, 1))
    if hasattr(psf, "at"):
        psf = psf.at(*_position(psf, x, y))
    if hasattr(psf, "to_round"):
        psf = psf.to_round()
    if hasattr(psf, "components"):
        return normalised([_from_shapelet(part) for part in psf.components])
    if hasattr(psf, "coefficients"):
        return normalised([_from_shapelet(psf)])

    from photutils.psf import GriddedPSFModel, ImagePSF

    if isinstance(psf, GriddedPSFModel):
        weights = grid_weights(psf.grid_xypos, *_position(psf, x, y))
        return _from_samples(np.tensordot(weights, psf.data, 1), psf.oversampling)
    if isinstance(psf, ImagePSF):
        return _from_samples(psf_pixels(psf.data), psf.oversampling)
    raise not_a_psf(psf)


def not_a_psf(psf: Any) -> InputError:
    """Return the error for a model that cannot serve as a PSF."""
    return InputError(
        f"a {type(psf).__name__} cannot be used as the PSF; pass a ShapeletPSF, "
        "VaryingShapeletPSF, Shapelet2D, ImagePSF, GriddedPSFModel or an image"
    )


def psf_pixels(psf: Any) -> np.ndarray:
    """Return a clean copy of a PSF image, which may have no bad pixels."""
    if psf is None or isinstance(psf, str):
        raise InputError(
            f"the PSF is {psf!r}; make one with build_psf or read one with read_psf"
        )
    try:
        pixels = as_frame(psf).read()
    except InputError as error:
        raise InputError(f"the PSF is not an image or a PSF model: {error}") from error
    if pixels.bad.any():
        raise InputError(
            f"the PSF image has {pixels.bad.sum()} NaN, infinite or masked pixels; "
            "fill them in"
        )
    return pixels.data


def _position(psf: Model, x: float | None, y: float | None) -> tuple[float, float]:
    if x is None or y is None:
        raise InputError(
            f"a {type(psf).__name__} varies over the field; give the position to use"
        )
    return float(x), float(y)


def _from_shapelet(model: Any) -> Component:
    coefficients = np.asarray(model.coefficients, dtype=float)
    if coefficients.ndim != 2 or not hasattr(model, "y_0"):
        raise InputError("the PSF must be a single 2-D model, not 1-D or a model set")
    return Component(to_vector(coefficients), float(model.beta.value))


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


def _from_samples(image: np.ndarray, oversampling: Any) -> tuple[Component, ...]:
    along_y, along_x = np.broadcast_to(oversampling, 2).tolist()
    fit = _cached_fit(image.tobytes(), image.shape, (along_y, along_x))
    if fit.misfit > _MAX_MISFIT:
        warnings.warn(
            f"shapelets leave residuals of {fit.misfit:.0%} of the PSF image; use one "
            "with less noise, no neighbours and finer sampling",
            ShapeletsWarning,
            stacklevel=3,
        )
    return tuple(Component(vector.copy(), beta) for vector, beta in fit.components)


@lru_cache(maxsize=8)
def _cached_fit(
    samples: bytes, shape: tuple[int, ...], oversampling: tuple[float, float]
) -> ImageFit:
    """Remember fits by content, since one PSF usually serves many sources."""
    return fit_image(np.frombuffer(samples).reshape(shape), oversampling)

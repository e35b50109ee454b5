"""PSF shapes from images, and to and from photutils' image models."""

import warnings
from math import ceil, hypot
from typing import Any

import numpy as np
from astropy.modeling import Model
from numpy.typing import ArrayLike

from ..core.evaluation import evaluate_2d
from ..core.indexing import checked_order, indices
from ..errors import InputError, ShapeletsWarning
from ..models.kernel.adapter import SampledKernel, as_kernel, psf_in_pixels, psf_pixels
from ..models.kernel.multiscale import ImageFit, fit_image
from .base import MAX_PSF_ORDER
from .field import PSFField
from .polynomial import MAX_DEGREE, Bounds, bounds_around, monomials
from .scales import Scales

#: The most samples in the images of a model made for photutils.
MAX_SAMPLES = 10**8
# A tenth of the FWHM, in units of the core's scale.
_CENTRED = 0.235
_MAX_MISFIT = 0.05


def checked_oversampling(oversampling: Any) -> tuple[float, float]:
    """Return samples per pixel along ``(y, x)``."""
    try:
        along_y, along_x = np.broadcast_to(np.asarray(oversampling, float), 2).tolist()
    except (TypeError, ValueError):
        along_y = along_x = np.nan
    if not (0 < along_x < np.inf and 0 < along_y < np.inf):
        raise InputError(
            "oversampling must be a positive number of samples per pixel, or two, "
            f"not {oversampling!r}"
        )
    return along_y, along_x


def field_from_image(
    image: ArrayLike, oversampling: Any, origin: tuple[float, float] | None
) -> PSFField:
    """Fit one image; see `ShapeletPSF.from_image`."""
    pixels, rates = psf_pixels(image), checked_oversampling(oversampling)
    if origin is not None and (np.shape(origin) != (2,) or np.isnan(origin).any()):
        raise InputError(f"origin must be (x, y) in the PSF image, not {origin!r}")
    fit = fit_image(pixels, rates, center=origin)
    if origin is None:
        middle = _middle(pixels)
        dx, dy = np.subtract(fit.center, middle) / rates[::-1]
        if 0 < hypot(dx, dy) < _CENTRED * fit.components[0].beta:
            fit = fit_image(pixels, rates, center=middle)
    _check_misfit(fit.misfit)
    return PSFField(_scales_of(fit), _vector_of(fit)[None])


def field_from_planes(
    planes: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    *,
    oversampling: tuple[float, float],
    origin: tuple[float, float],
    degree: int,
    bounds: Bounds,
) -> PSFField:
    """Fit images at ``(x, y)`` in one basis, then a polynomial to their coefficients.

    The images keep their relative flux, so a polynomial of images stays exact.
    """
    scales = _scales_of(fit_image(planes.mean(axis=0), oversampling, center=origin))
    bases = list(zip(scales.orders, scales.betas, strict=True))
    fits = [fit_image(p, oversampling, center=origin, bases=bases) for p in planes]
    _check_misfit(float(np.median([fit.misfit for fit in fits])))
    fluxes = planes.sum(axis=(1, 2))
    vectors = np.array([_vector_of(fit) for fit in fits]) * fluxes[:, None]
    i, j = indices(degree)
    known = (i < len(np.unique(x))) & (j < len(np.unique(y)))
    coefficients = np.zeros((len(known), scales.size))
    terms = monomials(x, y, degree, bounds)[:, known]
    coefficients[known] = np.linalg.lstsq(terms, vectors / fluxes.mean())[0]
    return PSFField(scales, coefficients, bounds)


def field_from_image_psf(psf: Any) -> PSFField:
    """Fit a photutils ``ImagePSF`` about its own origin, keeping its sum."""
    from photutils.psf import ImagePSF

    _check_type(psf, ImagePSF)
    field = field_from_image(psf.data, psf.oversampling, tuple(psf.origin))
    return _with_total(field, np.sum(psf.data) / np.prod(psf.oversampling))


def field_from_gridded_psf(psf: Any, degree: int | None) -> PSFField:
    """Fit a photutils ``GriddedPSFModel``, keeping the sum of each image."""
    from photutils.psf import GriddedPSFModel

    _check_type(psf, GriddedPSFModel)
    x, y = np.array(psf.grid_xypos, dtype=float).T
    if degree is None:
        degree = min(len(np.unique(x)) + len(np.unique(y)) - 2, MAX_DEGREE)
    degree = checked_order(degree, MAX_DEGREE, "degree")
    planes = np.array([psf_pixels(plane) for plane in psf.data])
    rates = checked_oversampling(psf.oversampling)
    field = field_from_planes(
        planes,
        x,
        y,
        oversampling=rates,
        origin=_middle(planes[0]),
        degree=degree,
        bounds=bounds_around(x, y),
    )
    return _with_total(field, planes.sum() / len(planes) / np.prod(rates))


def field_from_model(model: Model) -> PSFField:
    """Take a shapelet model as it is, and fit the samples of any other."""
    kernel = as_kernel(model)
    if isinstance(kernel, SampledKernel):
        if kernel.places is not None:
            raise InputError("this PSF varies; use VaryingShapeletPSF.from_gridded_psf")
        return field_from_image(kernel.planes[0], kernel.oversampling, None)
    if getattr(model, "degree", 0):
        raise InputError("this PSF varies; take it at one place with its at(x, y)")
    parts = psf_in_pixels(model, 0, 0)
    if max(part.n_max for part in parts) <= MAX_PSF_ORDER:
        fit = ImageFit(parts, (0, 0), 0)
        return PSFField(_scales_of(fit), _vector_of(fit)[None])
    # Too long a series for one scale, so it is drawn and fitted at several.
    transfer = kernel.transfer()
    offsets = np.arange(-2 * ceil(transfer.radius), 2 * ceil(transfer.radius) + 1) / 2
    x, y = np.meshgrid(offsets, offsets, sparse=True)
    image = sum(evaluate_2d(vector, x, y, beta) for vector, beta in parts)
    return field_from_image(image, 2, _middle(np.asarray(image)))


def _with_total(field: PSFField, total: float) -> PSFField:
    return PSFField(field.scales, field.coefficients * float(total), field.bounds)


def to_image_psf(psf: Any, oversampling: int, radius: float | None) -> Any:
    """Sample a constant model as an ``ImagePSF``."""
    from photutils.psf import ImagePSF

    offsets = _sample_offsets(psf._field, oversampling, radius, 1)
    image = psf._field.scales.draw(psf._field.vectors(0, 0), offsets, offsets)
    return ImagePSF(
        image * psf._total(0, 0), oversampling=oversampling, **_parameters(psf)
    )


def to_gridded_psf(
    psf: Any, grid_shape: tuple[int, int], oversampling: int, radius: float | None
) -> Any:
    """Sample a varying model as a ``GriddedPSFModel``."""
    from astropy.nddata import NDData
    from photutils.psf import GriddedPSFModel

    counts = np.asarray(grid_shape)
    if counts.shape != (2,) or counts.dtype.kind not in "iu" or counts.min() < 2:
        raise InputError(
            f"grid_shape must be two whole numbers, 2 or more, not {grid_shape!r}"
        )
    field = psf._field
    offsets = _sample_offsets(field, oversampling, radius, int(counts.prod()))
    x0, x1, y0, y1 = field.bounds
    x, y = np.meshgrid(np.linspace(x0, x1, counts[1]), np.linspace(y0, y1, counts[0]))
    planes = field.scales.draw(field.vectors(x.ravel(), y.ravel()), offsets, offsets)
    planes *= np.reshape(psf._total(x.ravel(), y.ravel()), (-1, 1, 1))
    places = list(zip(x.ravel().tolist(), y.ravel().tolist(), strict=True))
    meta = {"grid_xypos": places, "oversampling": oversampling}
    return GriddedPSFModel(NDData(planes, meta=meta), **_parameters(psf))


def _sample_offsets(
    field: PSFField, oversampling: int, radius: float | None, n_images: int
) -> np.ndarray:
    if not isinstance(oversampling, int | np.integer) or oversampling < 1:
        raise InputError(
            f"oversampling must be a whole number, 1 or more, not {oversampling!r}"
        )
    radius = field.radius if radius is None else radius
    if not 0 < radius < np.inf:
        raise InputError(f"radius must be a positive number of pixels, not {radius}")
    half = max(ceil(radius), 2) * int(oversampling)
    if n_images * (2 * half + 1) ** 2 > MAX_SAMPLES:
        raise InputError(
            f"{n_images} images of {2 * half + 1} samples a side are above the limit "
            f"of {MAX_SAMPLES:.0e} samples; lower the radius or the oversampling"
        )
    return np.arange(-half, half + 1) / oversampling


def _parameters(psf: Any) -> dict[str, Any]:
    flux = psf.flux.value if psf.flux.unit is None else psf.flux.quantity
    return {"flux": flux, "x_0": psf.x_0.value, "y_0": psf.y_0.value}


def _middle(image: np.ndarray) -> tuple[float, float]:
    return (image.shape[1] - 1) / 2, (image.shape[0] - 1) / 2


def _scales_of(fit: ImageFit) -> Scales:
    parts = fit.components
    return Scales(tuple(float(p.beta) for p in parts), tuple(p.n_max for p in parts))


def _vector_of(fit: ImageFit) -> np.ndarray:
    return np.concatenate([part.vector for part in fit.components])


def _check_type(psf: Any, kind: type) -> None:
    if not isinstance(psf, kind):
        raise InputError(
            f"psf must be a photutils {kind.__name__}, not {type(psf).__name__}"
        )


def _check_misfit(misfit: float) -> None:
    if misfit > _MAX_MISFIT:
        warnings.warn(
            f"shapelets leave residuals of {misfit:.0%} of the PSF image; use one with "
            "less noise, no neighbours and finer sampling",
            ShapeletsWarning,
            stacklevel=4,
        )

"""Decompose the image of one source into shapelets."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._typing import ErrorLike, ImageLike, PSFLike
from ..core.indexing import checked_order, n_coefficients
from ..errors import InputError, warn
from ..imaging.exposure import Exposure, Pixels
from ..imaging.tiles import Region, Tile, box_around
from ..models.base import attach_covariance
from ..models.elliptical import EllipticalShapelet2D
from ..models.kernel.adaptive import Gaussian
from ..models.quantities import Unit, in_pixels, positive_number, with_unit
from ..models.shapelet2d import Shapelet2D
from .linear.design import Basis, basis_reach
from .linear.solver import (
    SINGULAR,
    Fit,
    Observation,
    check_condition,
    condition_number,
    pixel_system,
    response,
)
from .observations import grid_sampling, observe, psf_in_pixels
from .search import Search
from .source import brightest_place, correlation_area, estimate_noise, measure_source
from .stamps import MAX_FIT_ORDER, check_method

__all__ = ["decompose"]

#: Below this S/N, noise rather than the source sets an automatic centre and scale.
MIN_SNR = 5.0
# In pixels about a given centre: room for any source, without reading a whole mosaic.
_SEARCH_RADIUS = 512


@dataclass
class Request:
    """What the caller fixed about a decomposition; `None` is to be chosen."""

    n_max: int | None
    beta: float | None
    psf: PSFLike | None
    integrate_pixels: bool
    elliptical: bool
    method: str = "least_squares"
    n_min: int = 0
    max_condition: float = SINGULAR

    def __post_init__(self) -> None:
        check_method(self.method, self.integrate_pixels)
        if self.method == "overlap" and self.psf is not None:
            raise InputError(
                "overlap integrals cannot take out a PSF; use method='least_squares', "
                "or ConvolutionFitter(psf, method='inverse')"
            )
        if self.n_max is not None:
            self.n_max = checked_order(self.n_max, MAX_FIT_ORDER)
        if self.beta is not None:
            self.beta = positive_number("beta", in_pixels(self.beta, "beta"))

    def radius(self, source: Gaussian, sigmas: float) -> float:
        """Return the half-width of a box that holds the source and any given basis."""
        scale = self.beta or 0.0
        # Eight pixels more leave some sky around even the smallest source.
        return max(sigmas * source.major + 8, basis_reach(self.n_max or 0, scale))


def decompose(
    data: ImageLike,
    *,
    n_max: int | None = None,
    beta: float | None = None,
    center: ArrayLike | None = None,
    error: ErrorLike | None = None,
    mask: ArrayLike | None = None,
    psf: PSFLike | None = None,
    method: str = "least_squares",
    integrate_pixels: bool = False,
    elliptical: bool = False,
) -> "Shapelet2D | EllipticalShapelet2D":
    """Decompose the image of one source, choosing whatever is left as `None`.

    By default the model is sampled at pixel centres, like `Shapelet2D` itself, so
    ``model(x, y)`` reproduces the image. With ``psf`` or ``integrate_pixels`` the model
    is the source before that blurring.

    Parameters
    ----------
    data : array_like, `~astropy.units.Quantity`, masked array or NDData
        The image, background subtracted. Mask any neighbours.
    n_max : int, optional
        Highest order, at most 40. By default it is the lowest, up to 20, at which
        chi-squared around the source is near 1 or stops improving.
    beta : float, optional
        Scale in pixels. By default it minimises chi-squared.
    center : tuple of float, optional
        ``(x, y)``, zero-based. By default it is iterated to the centroid of the model
        of the most significant source.
    error : float or array_like, optional
        1-sigma noise. By default one value is estimated from the image.
    mask : array_like, optional
        True is bad. NaN is always masked.
    psf : PSF model, `Shapelet2D`, photutils PSF or image, optional
        Deconvolve this PSF, which includes the pixel response. One that varies is taken
        at the source's position in ``data``.
    method : {"least_squares", "overlap"}
        Overlap integrals need the basis to be well sampled and inside the image. If it
        covers bad pixels there are none, and least squares is used.
    integrate_pixels : bool
        Integrate the model over pixels, for no PSF or one that leaves the pixel out.
    elliptical : bool
        Give the basis the shape of the source's adaptive moments.

    Returns
    -------
    model : `Shapelet2D`, or `EllipticalShapelet2D` if ``elliptical``
        Its ``cov_matrix`` holds for the chosen centre and scale. Its ``meta`` has the
        ``chi2``, ``dof`` and ``reduced_chi2`` of the pixels around the source.

    Examples
    --------
    >>> import numpy as np
    >>> from astropy_shapelets import Shapelet2D, decompose
    >>> y, x = np.mgrid[:32, :32]
    >>> image = Shapelet2D(2, x_0=15, y_0=16, beta=3, c0_0=10, c2_0=2)(x, y)
    >>> model = decompose(image, n_max=2, beta=3)
    >>> print(f"{model.x_0.value:.3f} {model.y_0.value:.3f} {model.c2_0.value:.3f}")
    15.000 16.000 2.000
    """
    request = Request(n_max, beta, psf, integrate_pixels, elliptical, method)
    exposure = Exposure(data, error=error, mask=mask)
    center = None if center is None else _checked_center(center)
    if center is None or n_max is None or beta is None or elliptical:
        source, noise = _find_source(exposure, center)
    else:
        source, noise = Gaussian(center[0], center[1], np.eye(2)), None
    region = box_around(source.x, source.y, request.radius(source, 12), exposure.shape)
    pixels = _read(exposure, region, noise)
    fit = fit_source(pixels, region, source, request, recenter=center is None)
    return as_model(fit, exposure.unit, elliptical)


def fit_source(
    pixels: Pixels, region: Region, source: Gaussian, request: Request, recenter: bool
) -> Fit:
    """Decompose the ``pixels`` of a region; positions are in the whole image's."""
    psf = psf_in_pixels(request.psf, source.x, source.y)
    sampling = grid_sampling(region, psf, request.integrate_pixels)
    observation = observe(sampling, pixels)
    needed = n_coefficients(request.n_min if request.n_max is None else request.n_max)
    if len(observation.values) < needed:
        raise InputError(
            f"{len(observation.values)} good pixels cannot determine {needed} "
            "coefficients; lower n_max, or check the mask and error"
        )
    search = Search(observation, source, request.beta, recenter, request.elliptical)
    if request.n_max is None:
        basis = search.lowest_order(request.n_min, correlation_area(pixels))
    else:
        basis = search.at_order(request.n_max)
    holes = sampling.take(pixels.bad.ravel())
    if request.method == "overlap" and not holes.chunks(basis):
        vector, covariance = _overlap_integrals(observation, basis)
    else:
        system = pixel_system([observation], basis)
        condition = condition_number(system.matrix)
        check_condition(condition, [observation], basis, request.max_condition)
        gain = response(system.matrix)
        vector, covariance = gain @ system.target, gain @ gain.T
    chi2 = float(np.sum(observation.residuals(basis, vector) ** 2))
    return Fit(basis, vector, covariance, chi2, len(observation.values) - len(vector))


def as_model(fit: Fit, unit: Unit, elliptical: bool) -> Shapelet2D:
    """Return a fit as a model, with its covariance and chi-squared."""
    n_max, x_0, y_0, beta, g1, g2 = fit.basis
    shape = {"g1": g1, "g2": g2} if elliptical else {}
    model = (EllipticalShapelet2D if elliptical else Shapelet2D)._from_vector(
        with_unit(fit.vector, unit), n_max, x_0=x_0, y_0=y_0, beta=beta, **shape
    )
    model.meta = fit.statistics()
    attach_covariance(model, model._names(n_max), fit.covariance)
    return model


def _checked_center(center: ArrayLike) -> tuple[float, float]:
    pair = in_pixels(center, "center")
    if pair.shape != (2,) or not np.isfinite(pair).all():
        raise InputError(f"center must be two finite numbers (x, y), not {center!r}")
    return float(pair[0]), float(pair[1])


def _read(exposure: Exposure, region: Region, noise: float | None = None) -> Pixels:
    """Read a region, with ``noise`` or an estimate standing in for a missing error."""
    pixels = exposure.read(region)
    if not pixels.bad.size:
        raise InputError(
            f"center lies off the image, which has shape {exposure.shape}; give "
            "(x, y) in zero-based pixels"
        )
    if pixels.bad.all():
        raise InputError(
            "every pixel around the source is masked or NaN; check that True means bad "
            "in the mask, and that the errors are positive"
        )
    if pixels.error is None:
        return pixels._replace(error=noise or estimate_noise(pixels))
    return pixels


def _find_source(
    exposure: Exposure, center: tuple[float, float] | None
) -> tuple[Gaussian, float | None]:
    """Return the source in the image's coordinates, and any estimate of the noise."""
    region = Tile.whole(exposure.shape).region
    if center is not None:
        region = box_around(*center, _SEARCH_RADIUS, exposure.shape)
    pixels = _read(exposure, region)
    if not pixels.data.any():
        raise InputError(
            "the image is zero everywhere, so there is no source to fit a basis to; "
            "give n_max, beta and center"
        )
    y_0, x_0 = (axis.start for axis in region)
    if center is None:
        x, y, scale = brightest_place(pixels)
        source, snr = measure_source(pixels, x, y, True, scale)
    else:
        source, snr = measure_source(pixels, center[0] - x_0, center[1] - y_0, False)
    if snr < MIN_SNR:
        warn(
            f"the source has S/N {snr:.1f}, so noise decides the basis; check center "
            "and error, or give n_max, beta and center"
        )
    x, y = center or (source.x, source.y)
    return source._replace(x=x, y=y), estimate_noise(
        pixels
    ) if exposure.noise is None else None


def _overlap_integrals(
    observation: Observation, basis: Basis
) -> tuple[np.ndarray, np.ndarray]:
    """Return the overlaps and their covariance; warn if they are not coefficients."""
    size = n_coefficients(basis.n_max)
    vector, covariance, gram = np.zeros(size), *np.zeros((2, size, size))
    sampling, values, weights = observation
    for rows in sampling.chunks(basis):
        design = sampling.design(basis, rows)
        vector += design @ values[rows]
        covariance += (design / weights[rows] ** 2) @ design.T
        gram += design @ design.T
    if (departure := np.abs(gram - np.eye(size)).max()) > 0.01:
        warn(
            f"on these pixels the basis departs from orthonormal by {departure:.2g}, "
            "because it is undersampled or runs off the image; change beta, lower "
            "n_max or use method='least_squares'"
        )
    return vector, covariance

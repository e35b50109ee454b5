"""Decompose the image of one source into shapelets."""

import numpy as np
from numpy.typing import ArrayLike

from .._typing import ErrorLike, ImageLike, PSFLike
from ..core import moments
from ..core.indexing import n_coefficients
from ..errors import InputError, warn
from ..imaging.exposure import Exposure, Pixels
from ..imaging.tiles import Region, Tile, box_around
from ..models.elliptical import EllipticalShapelet2D
from ..models.kernel.adapter import psf_in_pixels
from ..models.kernel.adaptive import Gaussian
from ..models.quantities import Unit, in_pixels, with_unit
from ..models.shapelet2d import Shapelet2D
from ..models.uncertainty import attach_covariance
from .linear.design import Basis
from .linear.solver import Fit, Observation, scatter_of
from .observations import grid_sampling, observe
from .request import MIN_SNR, Request, least_squares
from .scene.measure import Measured, measure_one
from .scene.sky import without_sky
from .search import Search
from .source import (
    brightest_place,
    correlation_area,
    estimate_noise,
    measure_source,
    noise_power,
)
from .verdict import LEAST_SEEN, POOR_MISFIT, core_of, misfit

__all__ = ["decompose"]

# In pixels about a given centre: room for any source, without reading a whole mosaic.
_SEARCH_RADIUS = 512
# A free series extrapolates badly, so it may put only this share where it cannot see.
_UNSEEN = 0.1
# A sky that was left in matters if it adds this share to the light of the source.
_SKY_SHARE = 0.3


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
    sky: bool = False,
) -> "Shapelet2D | EllipticalShapelet2D":
    """Decompose the image of one source, choosing whatever is left as `None`.

    By default the model is sampled at pixel centres, like `Shapelet2D` itself, so
    ``model(x, y)`` reproduces the image. With ``psf`` or ``integrate_pixels`` the model
    is the source before that blurring.

    Parameters
    ----------
    data : array_like, `~astropy.units.Quantity`, masked array or NDData
        The image, or a ``Cutout2D`` or an HDU. Subtract the sky, or give ``sky``. Mask
        any neighbours, or use `decompose_catalog`.
    n_max : int, optional
        Highest order, at most 40. By default it is the lowest at which the fit is as
        good as the noise allows: up to 20, or 40 with ``elliptical`` or ``sky``.
    beta : float, optional
        Scale in pixels. By default it minimises chi-squared.
    center : tuple of float, optional
        ``(x, y)``, zero-based. By default it is iterated to the centroid of the model
        of the most significant source.
    error : float or array_like, optional
        1-sigma noise. By default one value is estimated from the image.
    mask : array_like, optional
        True is bad. NaN is always masked.
    psf : image or any 2-D model, optional
        Deconvolve this PSF, which includes the pixel response. One that varies is taken
        at the source's position in ``data``.
    method : {"least_squares", "overlap"}
        Overlap integrals need the basis to be well sampled and inside the image. If it
        covers bad pixels there are none, and least squares is used.
    integrate_pixels : bool
        Integrate the model over pixels, for no PSF or one that leaves the pixel out.
    elliptical : bool
        Give the basis the source's shape. Unless ``n_max`` is given, the source is
        then fitted at many scales, as in `decompose_catalog`, which keeps the flux of
        its wings. Use this for galaxies.
    sky : bool
        Fit a smooth sky with the source, by the method of `decompose_catalog`. Its
        level is returned in ``meta["sky"]``. A fit at many scales does so unasked if
        the blank pixels show that the sky is not zero.

    Returns
    -------
    model : `Shapelet2D`, or `EllipticalShapelet2D` if ``elliptical``
        Its ``cov_matrix``, for the chosen basis, gives ``flux_err``, ``centroid_err``
        and ``size_err``. Its ``meta`` has the ``chi2``, ``dof`` and ``reduced_chi2`` of
        the pixels around the source.

    Warns
    -----
    ShapeletsWarning
        If the source is lost in noise, is poorly fitted, lies on a sky that was not
        subtracted, or has much of its flux where there are no good pixels.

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
    request = Request(
        n_max, beta, psf, integrate_pixels, elliptical, sky or None, method
    )
    exposure = Exposure(data, error=error, mask=mask)
    center = None if center is None else _checked_center(center)
    chosen = center is None or n_max is None or beta is None
    if chosen or elliptical or sky:
        source, noise = _find_source(exposure, center, bool(sky))
    else:
        assert center is not None
        source, noise = Gaussian(center[0], center[1], np.eye(2)), None
    automatic = request.n_max is None and method == "least_squares"
    if sky or (automatic and elliptical):
        found = measure_one(exposure, (source.x, source.y), request, center)
    else:
        region = box_around(
            source.x, source.y, request.radius(source, 12), exposure.shape
        )
        pixels = _read(exposure, region, noise)
        fit = _free_series(pixels, region, source, request, recenter=center is None)
        found, unseen = _judge(fit, pixels, region, source, request)
        if automatic and beta is None and unseen > _UNSEEN:
            found = measure_one(exposure, (source.x, source.y), request, center)
    # With the whole basis given, the caller has asked for a projection and no more.
    if chosen and found.runaway:
        warn(f"the fit cannot be trusted: {found.runaway}")
    elif chosen and found.misfit > POOR_MISFIT:
        warn(
            f"the fit leaves {found.misfit:.0%} of the light around the source "
            "unexplained; mask its neighbours or use decompose_catalog, check the PSF, "
            "or leave n_max and beta to be chosen"
        )
    model = _as_model(found.fit, exposure.unit, elliptical)
    if sky or found.sky:
        model.meta["sky"] = with_unit(found.sky, exposure.unit)
    return model


def _free_series(
    pixels: Pixels, region: Region, source: Gaussian, request: Request, recenter: bool
) -> Fit:
    """Decompose the ``pixels`` of a region; positions are in the whole image's."""
    psf = psf_in_pixels(request.psf, source.x, source.y)
    sampling = grid_sampling(region, psf, request.integrate_pixels)
    observation = observe(sampling, pixels)
    needed = n_coefficients(request.n_max or 0)
    if len(observation.values) < needed:
        raise InputError(
            f"{len(observation.values)} good pixels cannot determine {needed} "
            "coefficients; lower n_max, or check the mask and error"
        )
    search = Search(observation, source, request.beta, recenter, request.elliptical)
    if request.n_max is None:
        basis = search.lowest_order(correlation_area(pixels))
    else:
        basis = search.at_order(request.n_max)
    holes = sampling.take(pixels.bad.ravel())
    if request.method == "least_squares" or holes.chunks(basis):
        return least_squares(observation, basis)
    vector, covariance = _overlap_integrals(observation, basis)
    chi2 = float(np.sum(observation.residuals(basis, vector) ** 2))
    dof = len(observation.values) - len(vector)
    return Fit(basis, vector, scatter_of(covariance), chi2, dof)


def _judge(
    fit: Fit, pixels: Pixels, region: Region, source: Gaussian, request: Request
) -> tuple[Measured, float]:
    """Return a free series with its faults, and the share of its flux unseen."""
    psf = psf_in_pixels(request.psf, source.x, source.y)
    sampling = grid_sampling(region, psf, request.integrate_pixels)
    good, data, weights = observe(sampling, pixels)
    sigmas = np.sqrt(source.radius_squared(good.x, good.y))
    near, blank = sigmas < 4, sigmas > 6
    model = good.predict(fit.basis, fit.vector)
    core, power = core_of(model) | near, noise_power(pixels)
    left = misfit((model * weights)[core], ((data - model) * weights)[core], power)
    flux = float(moments.flux(fit.vector, fit.basis.beta))
    unseen, runaway = abs(1 - model.sum() / flux) if flux else 0.0, ""
    if unseen > 1 - LEAST_SEEN:
        runaway = "much of its flux lies off the image or on bad pixels"
    elif blank.sum() > 64:
        level = np.median(data[blank])
        clear = abs(np.median((data * weights)[blank])) > 6 * np.sqrt(
            power / blank.sum()
        )
        if clear and abs(level) * near.sum() > _SKY_SHARE * abs(
            np.sum(data[near] - level)
        ):
            runaway = (
                f"the sky around it is at {level:.3g}; subtract that, or give sky=True"
            )
    return Measured(fit, 0.0, left, runaway), unseen


def _as_model(fit: Fit, unit: Unit, elliptical: bool) -> Shapelet2D:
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
    exposure: Exposure, center: tuple[float, float] | None, has_sky: bool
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
    if has_sky:
        pixels = pixels._replace(data=without_sky(pixels))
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
    noise = estimate_noise(pixels) if exposure.noise is None else None
    return source._replace(x=x, y=y), noise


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

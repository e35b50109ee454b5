"""Turn one source of a solved scene into a series, and say what to doubt in it."""

from math import exp, hypot, sqrt
from typing import NamedTuple

import numpy as np

from ...core import moments
from ...errors import InputError
from ...imaging.exposure import Exposure, Pixels
from ...imaging.sources import Sources
from ...imaging.tiles import Region
from ...models.kernel.adapter import psf_in_pixels
from ..boxes import union
from ..linear.design import Basis
from ..linear.solver import DOUBTFUL, Fit
from ..observations import grid_sampling, observe
from ..request import Request, least_squares
from ..verdict import LEAST_SEEN, core_of, misfit
from .canvas import Optics
from .limits import largest_size
from .profile import SIZE, X, Y, blur_of, radius_holding, shear_of
from .regions import gather, read_scene, tiles_with_sources
from .series import Condenser
from .solve import signal_to_noise, solve_scene
from .state import MODEL_ERROR, Member, Scene, Stamp

# The PSF may damp the finest function of a free series by about this much.
_MIN_TRANSFER = 1e-2
# In pixels: no catalogue's position is expected to be better than this.
_ASTRAY = 2.5
# In sigmas: what noise does not explain.
_SIGNIFICANT = 3.0


class Measured(NamedTuple):
    """A source's series, in the image's coordinates and the unit of the data.

    ``misfit`` is as in `verdict.misfit`. ``runaway`` says what has run away, if
    anything has.
    """

    fit: Fit
    sky: float
    misfit: float
    runaway: str


def measure_one(
    exposure: Exposure,
    place: tuple[float, float],
    request: Request,
    center: tuple[float, float] | None,
) -> Measured:
    """Fit the source at a place, with any neighbours, and measure it alone."""
    sources = Sources(np.ones(1, int), np.array(place[:1]), np.array(place[1:]))
    optics = Optics(request.psf, request.integrate_pixels)
    for tile, wanted in tiles_with_sources(sources, exposure.shape):
        scene = read_scene(exposure, tile, optics, request.sky)
        members = solve_scene(scene, gather(scene, sources, wanted), request.sky)
        member = next(member for member in members if member.seed.row == 0)
        if center is not None:
            center = center[0] - tile.x0, center[1] - tile.y0
        return measure_member(scene, member, request, center)
    raise InputError(
        f"center lies off the image, which has shape {exposure.shape}; give (x, y) in "
        "zero-based pixels"
    )


def measure_member(
    scene: Scene,
    member: Member,
    request: Request,
    center: tuple[float, float] | None = None,
) -> Measured:
    """Return the series of a source, about ``center`` or else its own centroid."""
    profile = member.profile
    shear = shear_of(profile, blur_of(profile)) if request.elliptical else (0.0, 0.0)
    x, y = center or profile[[X, Y]]
    frame = Basis(0, x, y, 1.0, *shear)
    source = Condenser(member, frame, scene.optics)
    if center is None and member.detail is not None:
        source = source.about_centroid()
    region = member.light.region
    if member.detail is not None:
        region = union([region, member.detail.light.region])
    own = member.all_light(region)
    others = np.abs(scene.light[region] - own)
    data = (scene.residual(region) + own - member.pedestal) * ~scene.bad[region]

    if request.n_max is None:
        snr = signal_to_noise(scene, member) / sqrt(scene.power)
        basis, vector, scatter = source.lowest_order(snr, request.beta)
        n_fitted = len(scatter)
    else:
        beta = request.beta or _scale(source, request.n_max, scene.optics.sigma)
        basis = source.frame._replace(n_max=request.n_max, beta=beta)
        error = np.sqrt(
            scene.power * (scene.variance[region] + (MODEL_ERROR * others) ** 2)
        )
        pixels = Pixels(data, error, scene.bad[region])
        _, vector, scatter, *_ = _free_series(scene, pixels, region, basis)
        n_fitted = len(vector)

    wings = min(axis.stop - axis.start for axis in region) / 2 - 4 * scene.optics.sigma
    canvas = scene.optics.series_canvas(basis, scene.tile, wings)
    model = Stamp(canvas.region, canvas.series(basis, vector)).on(region)
    weights = scene.variance[region] ** -0.5
    chi2 = float(np.sum(((data - model) * weights) ** 2))
    dof = int(np.count_nonzero(weights)) - n_fitted
    core = core_of(member.light.on(region)) & ~scene.bad[region]
    # The residuals under a brighter neighbour are more that one's than this one's.
    fair = (scene.variance[region] + (2 * MODEL_ERROR * others) ** 2)[core] ** -0.5
    left = misfit(model[core] * fair, (data - model)[core] * fair, scene.power)
    fit = Fit(basis, vector, scatter, chi2, dof)
    runaway = _runaway(scene, member, source, fit, own * ~scene.bad[region], others)
    sky = np.average(scene.sky[region], weights=np.abs(own) + 1e-30) + member.pedestal
    fit = Fit(
        basis.moved(*scene.origin), vector * scene.unit, scatter * scene.unit, chi2, dof
    )
    sky *= scene.sky_doubt is not None
    return Measured(fit, float(sky) * scene.unit, left, runaway)


def _scale(source: Condenser, n_max: int, blur: float) -> float:
    """Return the best scale for a free series that the pixels and the PSF resolve."""
    ratio = _MIN_TRANSFER ** (1 / max(n_max, 2))
    sampled = sqrt(max((2 * n_max + 1) / np.pi**2 - blur**2, 0))
    least = max(sampled, blur * ratio / sqrt(1 - ratio**2))
    shear = hypot(source.frame.g1, source.frame.g2)
    return max(source.scale_for(n_max), least * sqrt((1 + shear) / (1 - shear)))


def _free_series(scene: Scene, pixels: Pixels, region: Region, basis: Basis) -> Fit:
    optics = scene.optics
    psf = psf_in_pixels(
        optics.psf, basis.x + scene.origin[0], basis.y + scene.origin[1]
    )
    sampling = grid_sampling(region, psf, optics.integrate_pixels)
    return least_squares(observe(sampling, pixels), basis, DOUBTFUL)


def _runaway(
    scene: Scene,
    member: Member,
    source: Condenser,
    fit: Fit,
    own: np.ndarray,
    others: np.ndarray,
) -> str:
    """Judge by what came out: the place, the size and the flux.

    ``own`` is the source's light on the good pixels, and ``others`` its neighbours'.
    """
    basis, profile = fit.basis, member.profile
    flux = float(moments.flux(fit.vector, basis.beta))
    error = float(np.linalg.norm(moments.flux(fit.scatter, basis.beta)))
    moved = hypot(*(source.centroid - member.seed.place))
    extent = max(radius_holding(profile, 0.5) + scene.optics.sigma, member.scale)
    # Under a brighter neighbour, a source that has moved at all has taken its light.
    outshone = np.vdot(np.abs(own), others) > np.vdot(own, own)
    if moved > max(_ASTRAY, 0 if outshone else extent):
        return f"its centroid is {moved:.1f} pixels from where it was sought"
    if exp(profile[SIZE]) > 0.99 * largest_size(member):
        return "its size grew without limit"
    if own.sum() / (source.flux or 1) < LEAST_SEEN:
        return "most of its flux lies off the image or on bad pixels"
    if abs(flux - source.flux) > max(0.5 * abs(source.flux), _SIGNIFICANT * error):
        return "the basis does not hold its flux"
    return ""

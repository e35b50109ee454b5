"""Decomposition of one spectral line."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from math import sqrt

import numpy as np
from astropy.modeling.core import Model
from astropy.modeling.functional_models import Multiply, Shift
from astropy.modeling.polynomial import Polynomial1D
from astropy.nddata import NDData

from ...core.indexing import checked_order
from ...core.lines import best_gaussian
from ...errors import InputError, warn
from ...models.lines import LineSamples, as_line_spread, line_samples
from ...models.quantities import Value
from ...models.shapelet1d import Shapelet1D
from ...models.uncertainty import attach_covariance
from ...validation import whole_number
from .checks import covariance_of, find_doubt, has_feature
from .mixture import (
    DECISIVE,
    Mixture,
    as_series,
    columns,
    grow_mixture,
    in_one_line,
    observed_sigmas,
    solve_mixture,
    with_one_more,
)
from .problem import LineFit, Problem

__all__ = ["decompose_line"]

# The orders that are tried about the best Gaussian, and about a wide line's middle.
_ORDERS, _WIDE_ORDERS = range(4, 21), (4, 6, 8, 10, 12, 16, 20, 26, 32, 40, 50, 60)
# A line that needs more orders than this may be simpler as several Gaussians.
_SIMPLE = 8
# Noise can make an unresolved line look this much narrower than the instrument's.
_UNRESOLVED = 0.8
# Above a cubic, a continuum imitates the line.
_MAX_DEGREE = 3


def decompose_line(
    spectrum: NDData,
    *,
    n_max: int | None = None,
    region: Iterable | None = None,
    lsf: "Model | Value | None" = None,
    continuum: int | None = None,
) -> Shapelet1D:
    """Fit a `Shapelet1D` to a line, with no starting values and at any flux scale.

    The basis first takes the centre and width of the best Gaussian. If that leaves
    anything out, as for two peaks, horns or broad wings, wider bases and sums of
    Gaussians are tried too, and the Bayesian information criterion picks one.

    Parameters
    ----------
    spectrum : ``specutils.Spectrum``
        Its uncertainty gives the weights. Samples that are masked, not finite, or
        without a finite, positive error are left out.
    n_max : int, optional
        Highest order, with every coefficient free. By default it is chosen.
    region : ``specutils.SpectralRegion`` or pair of Quantity, optional
        The part of the spectrum to use. Velocities need the spectrum's ``rest_value``.
    lsf : `Shapelet1D`, ``Gaussian1D`` or `~astropy.units.Quantity`, optional
        A line-spread function, as in `Shapelet1D.convolved`. The model is convolved
        with it inside the fit, so the result is the intrinsic line.
    continuum : int, optional
        Fit a polynomial of this degree, 0 to 3, along with the line. By default the
        continuum must have been subtracted.

    Returns
    -------
    line : `Shapelet1D`
        With ``x_0`` and ``beta`` fixed, and a ``cov_matrix`` that gives ``flux_err``,
        ``centroid_err`` and ``width_err``. Its ``meta`` holds ``chi2`` and ``dof``, and
        any ``continuum`` as a model. If the spectrum has no uncertainty, the errors
        come from the scatter about the fit.

    Warns
    -----
    ShapeletsWarning
        If the line is lost in noise, is poorly fitted, runs beyond the region, or
        shares the region with another.

    Examples
    --------
    A double-peaked line of flux 95.3, on a sloping continuum:

    >>> import astropy.units as u
    >>> import numpy as np
    >>> from astropy.modeling.models import Gaussian1D
    >>> from specutils import Spectrum
    >>> from astropy_shapelets import decompose_line
    >>> wave = np.linspace(6500, 6630, 261)
    >>> flux = (Gaussian1D(10, 6556, 2) + Gaussian1D(9, 6570, 2))(wave) + wave / 1000
    >>> flux += np.random.default_rng(0).normal(0, 0.1, wave.shape)
    >>> line = decompose_line(Spectrum(flux * u.Jy, wave * u.AA), continuum=1)
    >>> print(f"{line.flux:.1f} +- {line.flux_err.value:.1f}")
    95.5 Angstrom Jy +- 0.4
    >>> print(f"{line.width:.2f} +- {line.width_err.value:.2f}")
    7.25 Angstrom +- 0.01
    """
    samples = line_samples(spectrum, region)
    order = None if n_max is None else checked_order(n_max)
    size = 0
    if continuum is not None and continuum is not False:
        degree = 1 if continuum is True else continuum
        size = 1 + whole_number("continuum", degree, 0, _MAX_DEGREE)
    center, sigma = _first_gaussian(samples, size)
    spread = None
    if lsf is not None:
        rest = getattr(spectrum.spectral_axis, "doppler_rest", None)
        spread = as_line_spread(lsf, samples.x_unit, center, rest)
    problem = Problem(samples, spread, np.vander(samples.x - center, size, True))
    fit, elsewhere = _choose(problem, center, sigma, order)
    if doubt := find_doubt(problem, fit, elsewhere):
        warn(doubt)
    line = _as_model(problem, fit)
    if size:
        line.meta["continuum"] = _as_continuum(samples, center, fit.others[:size])
    return line


def _first_gaussian(samples: LineSamples, n_terms: int) -> tuple[float, float]:
    """Return the centre and sigma of the best Gaussian, above any continuum."""
    x, y, weights, *_ = samples
    if not n_terms or len(x) < 3:
        return best_gaussian(x, y, weights)
    if len(x) < n_terms + 5:
        raise InputError(
            f"{len(x)} good samples cannot hold a line and its continuum; widen "
            "the region"
        )
    problem = Problem(samples, None, np.vander(x - x.mean(), n_terms, True))
    # The ends of the region give the first continuum, since a line would lift it.
    ends = np.abs(x - (x.min() + x.max()) / 2) >= 0.3 * np.ptp(x)
    level = np.polynomial.Polynomial.fit(x[ends], y[ends], min(n_terms - 1, 1))
    center, sigma = with_one_more(problem, np.empty((0, 2)), y - level(x)).shapes[0]
    return center, sigma


def _choose(
    problem: Problem, center: float, sigma: float, n_max: int | None
) -> tuple[LineFit, list[float]]:
    """Return the best description of the line, and the places of any other lines."""
    orders = _ORDERS if n_max is None else [n_max]
    plain: LineFit | None = None
    try:
        fit = problem.best(_each_order(problem, center, sigma, orders))
    except InputError:
        # The core of a line with broad wings may be too narrow to deconvolve alone.
        blur = problem.spread.beta if problem.spread else 0
        if n_max is not None or not _UNRESOLVED * blur < sigma <= blur:
            raise
        mixture = _mixture(problem, center, sigma)
        if len(mixture.shapes) < 2:
            raise
    else:
        simple = n_max is not None or len(fit.vector) <= _SIMPLE + 1
        if simple and not has_feature(problem, fit):
            return fit, []
        plain, mixture = fit, _mixture(problem, center, sigma)

    own = in_one_line(problem, mixture, center)
    elsewhere = mixture.shapes[~own]
    if len(elsewhere):
        others = np.c_[problem.others, columns(problem, elsewhere)]
        problem = replace(problem, others=others)
        mixture = solve_mixture(problem, mixture.shapes[own])
    fits = [] if n_max is not None else [as_series(problem, mixture)]
    middle, width = _extent(problem, mixture)
    trials = [(center, sigma, orders)] + [
        (middle, width * share, _WIDE_ORDERS if n_max is None else orders)
        for share in (1.0, 0.75, 0.55, 0.4)
    ]
    for trial in trials:
        with suppress(InputError):
            fits += _each_order(problem, *trial)
    if not fits and plain is not None:
        return plain, elsewhere[:, 0].tolist()
    best = problem.best(fits)
    if plain is not None and not len(elsewhere):
        scores = [problem.score(fit.residuals, fit.n_fitted) for fit in (plain, best)]
        best = best if scores[1] < scores[0] - DECISIVE else plain
    return best, elsewhere[:, 0].tolist()


def _each_order(
    problem: Problem, center: float, sigma: float, orders: Iterable[int]
) -> list[LineFit]:
    """Fit rising orders until the region cannot hold one; the first must succeed."""
    first, *rest = orders
    fits = [problem.series(center, sigma, first)]
    with suppress(InputError):
        for order in rest:
            if order <= len(problem.samples.x) // 2:
                fits.append(problem.series(center, sigma, order))
    return fits


def _mixture(problem: Problem, center: float, sigma: float) -> Mixture:
    x = problem.samples.x
    template = np.exp(-0.5 * ((x - center) / sigma) ** 2)
    return grow_mixture(problem, with_one_more(problem, np.empty((0, 2)), template))


def _extent(problem: Problem, mixture: Mixture) -> tuple[float, float]:
    """Return the mean and the rms width of a mixture's light, of either sign."""
    centers, weights = mixture.shapes[:, 0], np.abs(mixture.fluxes)
    middle = np.average(centers, weights=weights)
    squares = (centers - middle) ** 2 + observed_sigmas(problem, mixture.shapes) ** 2
    return middle, sqrt(np.average(squares, weights=weights))


def _as_model(problem: Problem, fit: LineFit) -> Shapelet1D:
    samples = problem.samples
    line = Shapelet1D.from_coefficients(
        fit.vector * Shapelet1D._scaled_unit(samples.y_unit, samples.x_unit, 1),
        x_0=fit.center * samples.x_unit,
        beta=fit.beta * samples.x_unit,
        fixed={"x_0": True, "beta": True},
        meta={"chi2": problem.chi2(fit.residuals), "dof": len(fit.line) - fit.n_fitted},
    )
    attach_covariance(line, line.param_names[2:], covariance_of(problem, fit))
    return line


def _as_continuum(samples: LineSamples, center: float, terms: np.ndarray) -> Model:
    x_unit, y_unit = samples.x_unit, samples.y_unit
    values = {f"c{n}": term for n, term in enumerate(terms)}
    # The units are kept outside the polynomial, since ASDF would drop its own.
    offset = Shift(-center * x_unit) | Multiply(1 / x_unit)
    return offset | Polynomial1D(len(terms) - 1, **values) | Multiply(1 * y_unit)

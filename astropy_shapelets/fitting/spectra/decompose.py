"""Decomposition of one spectral line."""

from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from astropy.modeling.core import Model
from astropy.nddata import NDData

from ...core.basis import basis_1d
from ...core.indexing import checked_order
from ...core.lines import best_gaussian, solve_linear
from ...errors import InputError
from ...models.base import attach_covariance
from ...models.lines import LineSamples, LineSpread, as_line_spread, line_samples
from ...models.quantities import Value
from ...models.shapelet1d import Shapelet1D

# As for images: beyond it, a series follows the noise more than the line.
_HIGHEST_CHOSEN_ORDER = 20


class _LineFit(NamedTuple):
    beta: float
    vector: np.ndarray
    covariance: np.ndarray
    chi2: float


def decompose_line(
    spectrum: NDData,
    *,
    n_max: int | None = None,
    region: Iterable | None = None,
    lsf: "Model | Value | None" = None,
) -> Shapelet1D:
    """Fit a `Shapelet1D` to a line, with no starting values and at any flux scale.

    The basis takes the centre and width of the best Gaussian, narrowed if need be so
    that its highest order stays inside the region, where the data can constrain it.
    The coefficients follow by weighted linear least squares.

    Parameters
    ----------
    spectrum : ``specutils.Spectrum``
        With the continuum subtracted. Its uncertainty gives the weights. Samples that
        are masked, not finite, or without a finite, positive error are left out.
    n_max : int, optional
        Highest order. By default, the one from 4 to 20 with the least Bayesian
        information criterion.
    region : ``specutils.SpectralRegion`` or pair of Quantity, optional
        The part of the spectrum to use.
    lsf : `Shapelet1D`, ``Gaussian1D`` or `~astropy.units.Quantity`, optional
        A line-spread function, as in `Shapelet1D.convolved`. The model is convolved
        with it inside the fit, so the result is the intrinsic line.

    Returns
    -------
    line : `Shapelet1D`
        With ``x_0`` and ``beta`` fixed, ``cov_matrix`` and ``stds`` for the
        coefficients, and ``chi2`` and ``dof`` in ``meta``. If the spectrum has no
        uncertainty, the covariance comes from the scatter about the fit.
    """
    samples = line_samples(spectrum, region)
    spread = None if lsf is None else as_line_spread(lsf, samples.x_unit)
    center, sigma = best_gaussian(samples.x, samples.y, samples.weights)
    first = 4 if n_max is None else checked_order(n_max)
    fits = [_fit(samples, center, sigma, first, spread)]
    if n_max is None:
        # The search ends at the first order that the region cannot hold.
        with suppress(InputError):
            for order in range(5, min(_HIGHEST_CHOSEN_ORDER, len(samples.x) // 2) + 1):
                fits.append(_fit(samples, center, sigma, order, spread))
    best = min(fits, key=lambda fit: _information_criterion(fit, samples))
    return _as_model(best, center, samples)


def _fit(
    samples: LineSamples,
    center: float,
    sigma: float,
    n_max: int,
    spread: LineSpread | None,
) -> _LineFit:
    offsets = samples.x - center
    room = min(-offsets.min(), offsets.max())
    if room < sigma:
        raise InputError(
            f"the strongest feature, at {center:.6g} with sigma {sigma:.3g} "
            f"{samples.x_unit}, runs off the region; centre the region on a line, "
            "widen it, and subtract the continuum"
        )
    gamma = min(sigma, room / (np.sqrt(2 * n_max + 1) + 1))
    beta, matrix = gamma, np.eye(n_max + 1)
    if spread is not None:
        if gamma <= spread.beta < sigma:
            raise InputError(
                f"the region is too narrow to deconvolve at n_max={n_max}; widen it or "
                "lower n_max"
            )
        beta = spread.intrinsic_scale(sigma if sigma <= spread.beta else gamma)
        matrix, _ = spread.matrix(n_max, beta)
    design = basis_1d(offsets, len(matrix) - 1, gamma).T @ matrix
    return _LineFit(beta, *solve_linear(design, samples.y, samples.weights))


def _information_criterion(fit: _LineFit, samples: LineSamples) -> float:
    count, misfit = len(samples.x), fit.chi2
    if not samples.has_errors:
        misfit = count * np.log(max(fit.chi2 / np.sum(samples.y**2), 1e-14))
    return misfit + len(fit.vector) * np.log(count)


def _as_model(fit: _LineFit, center: float, samples: LineSamples) -> Shapelet1D:
    dof, covariance = len(samples.x) - len(fit.vector), fit.covariance
    if not samples.has_errors:
        covariance = covariance * (fit.chi2 / dof if dof else np.nan)
    line = Shapelet1D.from_coefficients(
        fit.vector * Shapelet1D._scaled_unit(samples.y_unit, samples.x_unit, 1),
        x_0=center * samples.x_unit,
        beta=fit.beta * samples.x_unit,
        fixed={"x_0": True, "beta": True},
        meta={"chi2": fit.chi2, "dof": dof},
    )
    attach_covariance(line, line.param_names[2:], covariance)
    return line

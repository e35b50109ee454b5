"""Tell whether the fit of a line has left something out, or should be doubted."""

from math import sqrt

import numpy as np

from ...core.basis import basis_1d
from ...core.lines import coarse_gaussian
from ...core.moments import moment_weights_1d
from ...imaging.statistics import robust_sigma
from ...models.lines import LineSamples
from ..request import MIN_SNR
from ..verdict import POOR_MISFIT, misfit
from .problem import LineFit, Problem

# In sigmas: the best of all Gaussians in pure noise seldom reaches this.
_FEATURE = 3.7
# A flux is doubtful if more than this share of it lies beyond the region.
_BEYOND = 0.1
# A continuum is unknown if 90% of the line spreads over this share of the region.
_FILLS = 0.55


def _inverse_errors(samples: LineSamples, fit: LineFit) -> np.ndarray:
    """Return the weights, or else those that the roughness of the residuals implies."""
    if samples.has_errors:
        return samples.weights
    # Samples three apart share little noise, even in a resampled spectrum.
    lag = 3 if len(samples.x) > 24 else 1
    r = fit.residuals[np.argsort(samples.x)]
    noise = robust_sigma(r[2 * lag :] - 2 * r[lag:-lag] + r[: -2 * lag]) / sqrt(6)
    return samples.weights / max(noise, 1e-6 * np.abs(samples.y).max())


def has_feature(problem: Problem, fit: LineFit) -> bool:
    """Tell whether the residuals hold anything like a line, of any width."""
    x, weights = problem.samples.x, _inverse_errors(problem.samples, fit)
    center, width = coarse_gaussian(x, fit.residuals, weights)
    template = np.exp(-0.5 * ((x - center) / width) ** 2) * weights
    return bool(
        abs(template @ (fit.residuals * weights)) > _FEATURE * np.linalg.norm(template)
    )


def find_doubt(problem: Problem, fit: LineFit, elsewhere: list[float]) -> str:
    """Return the gravest reason not to trust a fit, if there is one."""
    samples = problem.samples
    weights = _inverse_errors(samples, fit)
    if (snr := np.linalg.norm(fit.line * weights)) < MIN_SNR:
        return f"the line has S/N {snr:.1f}, so noise decides its place and its width"
    if (left := misfit(fit.line * weights, fit.residuals * weights)) > POOR_MISFIT:
        return (
            f"the fit leaves {left:.0%} of the line unexplained; narrow the region to "
            "one line, fit the continuum, or leave n_max to be chosen"
        )
    reach = fit.beta * (sqrt(2 * len(fit.vector)) + 4)
    x = fit.center + np.linspace(-reach, reach, 40 * len(fit.vector))
    light = np.abs(fit.vector @ basis_1d(x - fit.center, len(fit.vector) - 1, fit.beta))
    beyond = light[(x < samples.x.min()) | (x > samples.x.max())].sum() / light.sum()
    if beyond > _BEYOND:
        return (
            f"{beyond:.0%} of the fitted line lies beyond the region; widen it, "
            "and subtract the continuum or give continuum=1"
        )
    low, high = x[np.searchsorted(np.cumsum(light) / light.sum(), [0.05, 0.95])]
    if problem.others.size and high - low > _FILLS * np.ptp(samples.x):
        return (
            "the fitted line fills the region, so it cannot be told from the "
            "continuum; give a region with one line and bare continuum on both sides"
        )
    slope = moment_weights_1d(len(fit.vector) - 1)
    seen = abs(slope @ fit.vector) * sqrt(fit.beta)
    error = sqrt(abs(slope @ covariance_of(problem, fit) @ slope) * fit.beta)
    if error > max(seen, light.sum() * (x[1] - x[0]) / 2) and snr > 2 * MIN_SNR:
        return (
            "the line is clear but its flux is not determined, because of masked "
            "samples, the continuum or the line-spread function; lower n_max"
        )
    if elsewhere:
        places = ", ".join(f"{place:.6g}" for place in sorted(elsewhere))
        return (
            f"the region holds other features, at {places} {samples.x_unit}, which "
            f"were left out of the line at {fit.center:.6g}; give a region"
        )
    return ""


def covariance_of(problem: Problem, fit: LineFit) -> np.ndarray:
    """Return the covariance, scaled by the residuals if the samples have no errors."""
    if problem.samples.has_errors:
        return fit.covariance
    dof = len(fit.line) - fit.n_fitted
    return fit.covariance * (problem.chi2(fit.residuals) / dof if dof else np.nan)

"""Flux, position, size, shape, concentration and asymmetry of a fitted expansion."""

from math import log10, pi

import numpy as np

from ...core import moments
from ...core.evaluation import evaluate_2d
from ..linear.design import Basis, basis_reach
from ..linear.solver import Fit

#: The quantities that come with an error, and then those that do not.
MOMENTS = ("flux", "x_centroid", "y_centroid", "size", "e1", "e2")
INDICES = ("ellipticity", "concentration", "asymmetry")

# A polar grid with several points to each lobe of the highest automatic order.
_RINGS, _SPOKES = 160, 48
# In sigmas: small enough that the moments are linear in the coefficients.
_STEP = 1e-4


def measure_morphology(fit: Fit) -> dict[str, float]:
    """Return `MOMENTS`, their first-order errors and `INDICES`; NaN where undefined."""
    variances, axes = np.linalg.eigh(fit.covariance)
    steps = _STEP * (axes * np.sqrt(variances.clip(0))).T
    with np.errstate(invalid="ignore", divide="ignore"):
        values = _moments(fit.vector, fit.basis)
        rise = _moments(fit.vector + steps, fit.basis) - values[:, None]
    result = dict(zip(MOMENTS, values.tolist(), strict=True))
    errors = np.linalg.norm(rise, axis=1) / _STEP
    result |= {f"{name}_err": e for name, e in zip(MOMENTS, errors, strict=True)}
    result |= dict.fromkeys(INDICES, np.nan)
    if (e := np.hypot(result["e1"], result["e2"])) < 1:
        result["ellipticity"] = 1 - np.sqrt((1 - e) / (1 + e))
    if result["flux"] > 0:
        result["concentration"], result["asymmetry"] = _structure(fit.vector, fit.basis)
    return result


def _moments(vector: np.ndarray, basis: Basis) -> np.ndarray:
    dx, dy = moments.centroid(vector, basis.beta)
    xx, xy, yy = moments.second_moments(vector, basis.beta)
    trace = np.where(xx + yy > 0, xx + yy, np.nan)
    shape = np.sqrt(trace), (xx - yy) / trace, 2 * xy / trace
    return np.array(
        [moments.flux(vector, basis.beta), basis.x + dx, basis.y + dy, *shape]
    )


def _structure(vector: np.ndarray, basis: Basis) -> tuple[float, float]:
    """Return ``5 log10(r80 / r20)`` and ``sum|I - I180| / sum|I|`` at the centroid."""
    dx, dy = moments.centroid(vector)
    edges = np.linspace(0, basis_reach(basis.n_max, 1) + np.hypot(dx, dy), _RINGS + 1)
    radii = (edges[1:] + edges[:-1])[:, None] / 2
    points = radii * np.exp(2j * pi * (np.arange(_SPOKES) + 0.5) / _SPOKES)
    light = radii * evaluate_2d(vector, points.real + dx, points.imag + dy, 1.0)
    opposite = np.roll(light, _SPOKES // 2, axis=1)
    growth = np.maximum.accumulate(np.r_[0, np.cumsum(light.sum(1))] / light.sum())
    r20, r80 = np.interp([0.2, 0.8], growth, edges)
    return 5 * log10(r80 / r20), np.abs(light - opposite).sum() / np.abs(light).sum()

"""Flux, position, size, shape, concentration and asymmetry of a fitted expansion."""

from math import log10, pi, sqrt

import numpy as np

from ...core import moments
from ...core.evaluation import evaluate_2d
from ...core.transforms import shear_jacobian
from ..linear.design import Basis
from ..linear.solver import Fit
from ..scene.profile import INDEX, half_light_radius

#: The quantities that come with an error, and then those that do not.
MOMENTS = ("flux", "x_centroid", "y_centroid", "size", "e1", "e2")
INDICES = ("ellipticity", "concentration", "asymmetry")
#: Those that describe the smooth profile rather than the series; they have errors.
PROFILE = ("half_light_radius", "sersic_index")

# A polar grid with several points to each lobe of the highest automatic order.
_RINGS, _SPOKES = 80, 48
# In sigmas: small enough that the moments are linear in the coefficients.
_STEP = 1e-4


def measure_morphology(fit: Fit) -> dict[str, float]:
    """Return `MOMENTS`, their first-order errors and `INDICES`; NaN where undefined."""
    steps = _STEP * fit.scatter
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


def measure_profile(profile: np.ndarray, scatter: np.ndarray) -> dict[str, float]:
    """Return `PROFILE` and its first-order errors."""
    rows = np.r_[[profile], profile + _STEP * scatter]
    values = np.array([(half_light_radius(row), np.exp(row[INDEX])) for row in rows])
    errors = np.linalg.norm(values[1:] - values[0], axis=0) / _STEP
    names = *PROFILE, *(f"{name}_err" for name in PROFILE)
    return dict(zip(names, [*values[0], *errors], strict=True))


def _moments(vector: np.ndarray, basis: Basis) -> np.ndarray:
    jacobian = shear_jacobian(basis.g1, basis.g2)
    dx, dy, xx, xy, yy = moments.centroid_and_moments(vector, basis.beta, jacobian)
    trace = np.where(xx + yy > 0, xx + yy, np.nan)
    shape = np.sqrt(trace), (xx - yy) / trace, 2 * xy / trace
    return np.array(
        [moments.flux(vector, basis.beta), basis.x + dx, basis.y + dy, *shape]
    )


def _structure(vector: np.ndarray, basis: Basis) -> tuple[float, float]:
    """Return ``5 log10(r80 / r20)`` and ``sum|I - I180| / sum|I|`` at the centroid."""
    dx, dy = moments.centroid(vector)
    to_round = shear_jacobian(-basis.g1, -basis.g2)
    reach = (sqrt(2 * basis.n_max + 1) + 3) * np.linalg.norm(to_round, 2)
    # The rings crowd towards the centre, where a cusp puts a fifth of the light.
    edges = (reach + np.hypot(dx, dy)) * np.linspace(0, 1, _RINGS + 1) ** 1.5
    radii = (edges[1:] + edges[:-1])[:, None] / 2
    angles = 2 * pi * (np.arange(_SPOKES) + 0.5) / _SPOKES
    x, y = to_round @ [np.cos(angles), np.sin(angles)]
    light = evaluate_2d(vector, radii * x + dx, radii * y + dy, 1.0)
    light *= np.diff(edges**2)[:, None]
    opposite = np.roll(light, _SPOKES // 2, axis=1)
    growth = np.maximum.accumulate(np.r_[0, np.cumsum(light.sum(1))] / light.sum())
    r20, r80 = np.interp([0.2, 0.8], growth, edges)
    return 5 * log10(r80 / r20), np.abs(light - opposite).sum() / np.abs(light).sum()

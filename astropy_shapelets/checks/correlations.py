"""The rho and tau statistics, each in one wide bin of separation.

They correlate the PSF's ellipticity ``g``, its error ``dg`` and ``q = g dT / T`` with
one another (rho) and with the shear (tau). `PSFDiagnostics.rho_statistics` gives the
rho statistics in many bins.
"""

import numpy as np
from scipy.spatial.distance import cdist

from ..imaging.regions import CellMap
from .nulls import Galaxies
from .psf_error import star_weights
from .stars import Stars
from .verdict import SIGNIFICANCE, Check

RHO = {
    "rho1": ("dg", "dg"),
    "rho2": ("g", "dg"),
    "rho3": ("q", "q"),
    "rho4": ("dg", "q"),
    "rho5": ("g", "q"),
}
TAU = {"tau0": "g", "tau2": "dg", "tau5": "q"}
# The bin's outer edge over the image's size: most stars then have several partners.
_REACH = 0.25
# A coherent error in the PSF's ellipticity of this size adds about as much to the
# shear, which is half of what one image can measure.
_TOLERANCE = 0.005
# Fewer pairs give no error worth the name.
_FEWEST_PAIRS = 20
# The stars' fields are averaged about the cells of a grid with so many to a side.
_CELLS = 48


def check_correlations(
    stars: Stars,
    fields: dict[str, np.ndarray],
    galaxies: Galaxies | None,
    shape: tuple[int, int],
) -> list[Check]:
    """Test each statistic; ``fields`` holds ``g``, ``dg`` and ``q`` at the stars."""
    reach, weight = _REACH * max(shape), star_weights(stars.sigma)
    near = cdist(stars.position, stars.position) < reach
    np.fill_diagonal(near, False)
    if near.sum() < 2 * _FEWEST_PAIRS:
        return [Check.untested(name, "too few stars") for name in (*RHO, *TAU)]
    where, pairs = (
        f"separations under {reach:.0f} pixels",
        near * np.outer(weight, weight),
    )
    pairs /= pairs.sum()
    checks = []
    for name, (first, second) in RHO.items():
        products = pairs * np.outer(fields[first], fields[second].conj()).real
        value = products.sum()
        own = products - value * pairs
        error = float(np.linalg.norm(own.sum(0) + own.sum(1)))
        scale = np.sqrt(np.mean(np.abs(fields["g"]) ** 2)) if first == "g" else 0
        limit = _TOLERANCE * max(scale, _TOLERANCE) + SIGNIFICANCE * error
        checks.append(Check.of(name, value, limit, where))

    cells = CellMap.covering(shape, _CELLS)
    around = (cdist(cells.centres(), stars.position) < reach) * weight
    around /= around.sum(1, keepdims=True).clip(weight.min())
    for name, key in TAU.items():
        field = fields[key] - np.average(fields[key], weights=weight)
        found = None
        if galaxies is not None and np.abs(field).max() > 1e-6:
            found = galaxies.follow(
                cells.holding(around @ field).at(*galaxies.position.T)
            )
        if found is None:
            checks.append(
                Check.untested(name, f"too few galaxies, or {key} is constant")
            )
        else:
            slope, error, power = found
            checks.append(
                Check.of(name, slope * power, SIGNIFICANCE * error * power, where)
            )
    return checks

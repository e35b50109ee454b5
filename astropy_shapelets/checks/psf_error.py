"""A map of the PSF's error, from the stars, and the bias that it gives the shear."""

from itertools import product
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ..imaging.regions import CellMap
from ..shear.engine.rows import Peaks
from .stars import Stars
from .verdict import SIGNIFICANCE, Check

#: The biases (m, c1, c2) over a whole image that are worth mending or reporting.
FIELD_TOLERANCE = np.array([0.01, 0.002, 0.002])
#: Those beyond which a part of an image does more harm than its sources do good. Such
#: parts average down, so they may be larger.
LOCAL_TOLERANCE = np.array([0.03, 0.01, 0.01])
# The error is a random field. These are tried for its scale, over the image's size, for
# its rms, and for the stars' own scatter about it.
_SCALES = (0.06, 0.2, 1.0)
_AMPLITUDES = np.r_[0, np.geomspace(0.002, 0.5, 17)]
_SCATTERS = (0.002, 0.006, 0.015)
# The map is zero unless structure raises the log of the evidence by this much.
_DECISIVE = 5.0
# An unseen neighbour enlarges about this share of the stars. The most enlarged are
# left out when the map's scale and rms are chosen, so that they alone cannot make one.
_BLENDED = 0.04
# The stars cannot resolve finer cells than so many to a side.
_CELLS = 64
# The size, and the two ellipticities, each have a field of their own.
_PARTS = slice(0, 1), slice(1, 3)
# The size of a typical faint galaxy, for an image with too few to measure it, and the
# smallest that any population has.
_USUAL_SIZE, _LEAST_SIZE = 0.5, 0.15


class PSFError(NamedTuple):
    """What the PSF's error does to the shear, as ``(m, c1, c2)`` in pixel axes.

    ``to_bias`` turns `Stars.error` into that. ``mean`` is over the stars, with its
    error, and ``local`` holds a map of each part.
    """

    to_bias: np.ndarray
    mean: np.ndarray
    mean_err: np.ndarray
    local: list[CellMap]

    def harm(self) -> CellMap:
        """Return the local bias over the most that is tolerated."""
        m, c1, c2 = (
            part.values / t for part, t in zip(self.local, LOCAL_TOLERANCE, strict=True)
        )
        return self.local[0].holding(np.maximum(np.abs(m), np.hypot(c1, c2)))


def measure_psf_error(stars: Stars, peaks: Peaks, shape: tuple[int, int]) -> PSFError:
    """Map the PSF's error; ``peaks`` show how much their shear depends on it."""
    to_bias = _sensitivity(peaks, np.median(stars.error[:, 0])) * np.array(
        [-1, 0.5, 0.5]
    )
    cells = CellMap.covering(shape, _CELLS)
    scaled = stars._replace(position=stars.position / max(shape))
    local = _regress(scaled, cells.centres() / max(shape)) * to_bias
    mean, mean_err = weighted_mean(stars.error, stars.sigma)
    maps = [cells.holding(part) for part in local.T]
    return PSFError(to_bias, mean * to_bias, mean_err * np.abs(to_bias), maps)


def star_weights(sigma: np.ndarray) -> np.ndarray:
    """Return weights under which bright stars count alike, as none is perfect."""
    return 1 / (sigma**2 + _SCATTERS[1] ** 2)


def weighted_mean(
    values: np.ndarray, sigma: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the stars' mean, and its error from their scatter or their noise."""
    share = star_weights(sigma) / star_weights(sigma).sum()
    mean = share @ values
    scatter = share**2 @ np.square(values - mean) / max(1 - share @ share, 0.1)
    return mean, np.sqrt(np.maximum(scatter, share**2 @ sigma**2))


def check_mean(error: PSFError) -> list[Check]:
    """Test the bias over the whole image."""
    limits = FIELD_TOLERANCE + SIGNIFICANCE * error.mean_err
    names = "psf_size", "psf_g1", "psf_g2"
    return list(map(Check.of, names, error.mean, limits))


def check_flux(stars: Stars, error: PSFError) -> Check:
    """Test how much the bias differs between the brightest stars and faint ones."""
    name, weight = "star_size_vs_flux", star_weights(stars.sigma)
    if len(weight) < 8:
        return Check.untested(name, "under 8 stars")
    # The map is taken off, so that a bright star in a poor corner is not blamed.
    bias = stars.error[:, 0] * error.to_bias[0] - error.local[0].at(*stars.position.T)
    flux = stars.snr / np.quantile(stars.snr, 0.9)
    flux -= np.average(flux, weights=weight)
    lever = weight * flux / max(weight @ flux**2, 1e-300)
    slope = lever @ bias
    left = bias - np.average(bias, weights=weight) - slope * flux
    variance = np.maximum(left**2, (stars.sigma * error.to_bias[0]) ** 2)
    limit = FIELD_TOLERANCE[0] + SIGNIFICANCE * np.sqrt(lever**2 @ variance)
    return Check.of(name, -slope, limit)


def _sensitivity(peaks: Peaks, star_size: float) -> float:
    """Return the share of their shear that galaxies lose, for stars of unit size.

    An error in the PSF adds its second moments to every galaxy's. The shear of a small
    galaxy of size s then changes by the stars' size over s.
    """
    size = peaks.moments[:, 0] - min(star_size, 0)
    response = np.trace(peaks.r, axis1=1, axis2=2)
    # Sizes are too noisy to divide by, so this is the mean of s, weighted by 1 / s.
    typical = _USUAL_SIZE
    if np.count_nonzero(response) > 30:
        typical = float(np.clip(response @ size / response.sum(), _LEAST_SIZE, 1))
    return 1 / typical


def _regress(stars: Stars, places: np.ndarray) -> np.ndarray:
    """Return the errors of size and of ellipticity at some places, by kriging."""
    excess = stars.error[:, 0] - weighted_mean(stars.error, stars.sigma)[0][0]
    order = np.argsort(-excess / np.hypot(stars.sigma, _SCATTERS[0]))
    sure = Stars(*(column[order[ceil(_BLENDED * len(order)) :]] for column in stars))
    maps = []
    for part, (scale, rms, scatter) in zip(_PARTS, _choose_fields(sure), strict=True):
        system = rms**2 * _covariance(stars.position, stars.position, scale)
        system += np.diag(stars.sigma**2 + scatter**2)
        amounts = np.linalg.solve(system, stars.error[:, part])
        maps.append(rms**2 * _covariance(places, stars.position, scale) @ amounts)
    return np.hstack(maps)


def _choose_fields(stars: Stars) -> list[tuple[float, float, float]]:
    """Return the likeliest scale, rms and scatter of each part of the error."""
    tried: list[list[tuple[float, ...]]] = [[] for _ in _PARTS]
    for scale, scatter in product(_SCALES, _SCATTERS):
        sigma = np.hypot(stars.sigma, scatter)[:, None]
        kernel = _covariance(stars.position, stars.position, scale)
        strength, modes = np.linalg.eigh(kernel / sigma / sigma.T)
        variance = 1 + _AMPLITUDES[:, None] ** 2 * strength.clip(0)
        volume = np.log(variance).sum(1) + 2 * np.log(sigma).sum()
        for part, results in zip(_PARTS, tried, strict=True):
            pulls = modes.T @ (stars.error[:, part] / sigma)
            cost = volume * pulls.shape[1] + (1 / variance) @ np.square(pulls).sum(1)
            cost += 2 * _DECISIVE * (_AMPLITUDES > 0)
            results.append((cost.min(), scale, _AMPLITUDES[cost.argmin()], scatter))
    return [(scale, rms, scatter) for _, scale, rms, scatter in map(min, tried)]


def _covariance(first: np.ndarray, second: np.ndarray, scale: float) -> np.ndarray:
    """Return that of a Matern 3/2 field, plus a weaker offset of the whole image."""
    distance = np.sqrt(3) * cdist(first, second) / scale
    return (1 + distance) * np.exp(-distance) + 0.25

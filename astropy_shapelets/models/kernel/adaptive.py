"""The elliptical Gaussian that best matches a source, to start a decomposition."""

from math import sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...imaging.tiles import box_around

# A weight narrower than half a pixel would collapse on to one pixel.
_MIN_VARIANCE = 0.25
# Each step about halves the error for a Gaussian, and gains less on a cusp.
_MAX_STEPS = 200


class Gaussian(NamedTuple):
    """A centre and a 2x2 covariance in ``(x, y)``, in pixels."""

    x: float
    y: float
    covariance: np.ndarray

    @property
    def sigma(self) -> float:
        """The geometric mean of the two axes."""
        return float(np.linalg.det(self.covariance) ** 0.25)

    @property
    def major(self) -> float:
        """The standard deviation along the long axis."""
        return sqrt(np.linalg.eigvalsh(self.covariance)[1])

    def radius_squared(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        """Return the squared distance from the centre, in standard deviations."""
        (xx, xy), (_, yy) = self.covariance
        dx, dy = np.subtract(x, self.x), np.subtract(y, self.y)
        return (yy * dx * dx - 2 * xy * dx * dy + xx * dy * dy) / (xx * yy - xy * xy)


def matched_gaussian(
    image: np.ndarray,
    start: Gaussian,
    *,
    bad: np.ndarray | None = None,
    move: bool = True,
    tolerance: float = 1e-3,
) -> Gaussian | None:
    """Iterate adaptive moments; return `None` if they find no source.

    Bad pixels take the value of the Gaussian itself, so they do not pull on it.
    """
    current = start
    for _ in range(_MAX_STEPS):
        moments = _weighted_moments(image, current, bad)
        if moments is None:
            return None
        offset, second = moments
        variances, axes = np.linalg.eigh(2 * second)
        covariance = (axes * np.maximum(variances, _MIN_VARIANCE)) @ axes.T
        dx, dy = offset if move else (0.0, 0.0)
        change = np.abs(covariance - current.covariance).max() / np.trace(covariance)
        current = Gaussian(current.x + dx, current.y + dy, covariance)
        if current.major > max(image.shape):
            return None
        if max(change, np.hypot(dx, dy) / current.sigma) < tolerance:
            break
    return current


def _weighted_moments(
    image: np.ndarray, weight: Gaussian, bad: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the first and second moments about the weight's centre."""
    box = box_around(weight.x, weight.y, 6 * weight.major, image.shape)
    y, x = np.mgrid[box]
    window = np.exp(-0.5 * weight.radius_squared(x, y))
    light = window * image[box]
    if not light.sum() > 0:
        return None
    if bad is not None and (holes := bad[box]).any():
        power = window**2
        light[holes] = power[holes] * light.sum() / power[~holes].sum()
    offsets = np.stack([x.ravel() - weight.x, y.ravel() - weight.y])
    weighted = offsets * (light.ravel() / light.sum())
    return weighted.sum(1), weighted @ offsets.T

"""Split an error map into the sky's noise and the sources' own Poisson noise."""

from math import ceil

import numpy as np

from ....imaging.exposure import Pixels
from ....imaging.pixels import nearest, stamps

# In sigma: only so bright a pixel shows its own Poisson noise in an error map.
_BRIGHT = 4.0
# So many fix the slope to well under a percent.
_MOST_SAMPLES = 4000
# How maps are made: from the data, from the data clipped at zero (as photutils does),
# or from a model. Each adds Poisson noise to pixels above so many sigma.
_POISSON_FLOORS = (-np.inf, 0.0, 3.0)


class NoiseLevel:
    """The variance of the pixels of a tile, in units of ``scale ** 2``.

    Weights must not depend on the error under a source, which shears with it; and the
    sky's noise and the source's need different corrections.

    Attributes
    ----------
    sky : float or `~numpy.ndarray`
        The variance without the sources; infinite in bad pixels of a map.
    inverse_gain : float
        The variance added per unit of ``data / scale``, as far as the map shows.
    """

    def __init__(self, pixels: Pixels, scale: float) -> None:
        self.inverse_gain = 0.0
        self._padded: np.ndarray | None = None
        self.sky: np.ndarray | float = 1.0
        if not isinstance(pixels.error, np.ndarray):
            return
        variance = (pixels.error / scale) ** 2
        least = float(variance.min())
        if least == variance.max(initial=0, where=~pixels.bad):
            self.sky = least
            return
        data = pixels.data / scale
        significance = pixels.data / pixels.error
        self.inverse_gain = _poisson_slope(data, variance, significance)
        if self.inverse_gain:
            floor = _poisson_floor(data * self.inverse_gain, variance, significance)
            variance -= self.inverse_gain * data * (significance > floor)
            np.maximum(variance, least / 4, out=variance)
        self.sky = variance

    @property
    def least(self) -> float:
        """A variance that almost no part of the tile is below."""
        if not isinstance(self.sky, np.ndarray):
            return self.sky
        sample = self.sky[::4, ::4].ravel()
        rank = len(sample) // 1000
        return float(min(np.partition(sample, rank)[rank], 4 * self.sky.min()))

    def at(self, x: np.ndarray, y: np.ndarray, beta: float) -> np.ndarray:
        """Return the sky's variance around positions in the tile."""
        if not isinstance(self.sky, np.ndarray):
            return np.full(len(x), self.sky)
        half = ceil(3.5 * beta)
        ix, iy = nearest(x), nearest(y)
        if self._padded is None:
            self._padded = np.pad(
                self.sky.astype(np.float32), half, constant_values=np.inf
            )
        rows, columns = self.sky.shape
        around = stamps(
            self._padded,
            ix.clip(0, columns - 1) + half,
            iy.clip(0, rows - 1) + half,
            half,
        )
        good = np.isfinite(around)
        if self.inverse_gain:
            # A median ignores whatever the subtraction left of the source.
            return _median(around.reshape(len(x), (2 * half + 1) ** 2))
        span = np.arange(-half, half + 1)
        wx, wy = np.exp(
            -(((span + np.array([ix - x, iy - y])[:, :, None]) / beta) ** 2) / 2
        )
        total, norm = (
            np.einsum("pj,pji,pi->p", wy, values, wx)
            for values in (np.where(good, around, 0), good)
        )
        return np.divide(total, norm, out=np.full(len(x), np.inf), where=norm > 0)


def _median(rows: np.ndarray) -> np.ndarray:
    """Return the median of the finite values in each row."""
    rows = np.sort(rows, axis=1)
    return rows[np.arange(len(rows)), np.isfinite(rows).sum(1) // 2]


def _poisson_slope(
    data: np.ndarray, variance: np.ndarray, significance: np.ndarray
) -> float:
    """Return the rise of the variance with the data, or 0 if it shows none."""
    iy, ix = np.nonzero(significance[1:-1, 1:-1] > _BRIGHT)
    if len(ix) > _MOST_SAMPLES:
        top = np.argpartition(significance[iy + 1, ix + 1], -_MOST_SAMPLES)
        iy, ix = iy[top[-_MOST_SAMPLES:]], ix[top[-_MOST_SAMPLES:]]
    if not len(ix):
        return 0.0
    # Differences from the neighbours cancel the sky's level.
    light, noise = (
        stamps(a, ix + 1, iy + 1, 1).reshape(-1, 9) for a in (data, variance)
    )
    rise, extra = light[:, 4:5] - light, noise[:, 4:5] - noise
    steep = np.isfinite(extra) & (np.abs(rise) > _BRIGHT * np.sqrt(noise[:, 4:5]))
    if steep.sum() < 8:
        return 0.0
    rise, extra = rise[steep], extra[steep]
    steepest = np.abs(rise) >= np.quantile(np.abs(rise), 0.75)
    slopes = extra[steepest] / rise[steepest]
    return float(np.median(slopes)) if np.mean(slopes > 0) > 0.85 else 0.0


def _poisson_floor(
    poisson: np.ndarray, variance: np.ndarray, significance: np.ndarray
) -> float:
    """Return the floor whose subtraction leaves the sky's variance smoothest."""
    rows = slice(None, None, max(1, len(variance) // 64))
    variance = np.where(np.isfinite(variance[rows]), variance[rows], np.nan)
    roughness = [
        np.nansum(np.abs(np.diff(variance - poisson[rows] * (significance[rows] > f))))
        for f in _POISSON_FLOORS
    ]
    return _POISSON_FLOORS[np.argmin(roughness)]

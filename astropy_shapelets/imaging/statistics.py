"""The width of noise among values that also hold sources."""

import numpy as np
from scipy.special import ndtri

# The share of a Gaussian that lies within one sigma of its middle.
_ONE_SIGMA = 0.68269


def robust_sigma(deviations: np.ndarray, quantile: float = 0.5) -> float:
    """Return the sigma of noise about zero, from a quantile of the deviations' sizes.

    A low ``quantile`` serves where many of the values are not noise.
    """
    return float(np.quantile(np.abs(deviations), quantile) / ndtri((1 + quantile) / 2))


def sky_level_and_sigma(values: np.ndarray, clips: int = 0) -> tuple[float, float]:
    """Return the sky's median, and its sigma from below, where no source is.

    Each of the ``clips`` first drops the values over 3 sigma high, which matters where
    sources cover much of the sky.
    """
    if not len(values):
        return 0.0, 0.0
    for _ in range(clips + 1):
        low, level = np.quantile(values, [(1 - _ONE_SIGMA) / 2, 0.5])
        values = values[values <= level + 3 * (level - low)] if clips else values
    return float(level), float(level - low)

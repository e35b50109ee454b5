"""Tell whether a fit can be trusted, from the model, the residuals and the noise.

Images and spectra are judged alike. A fault must be both large and significant: every
model of a bright source is significantly off, and noise alone makes a faint one's
residuals large.
"""

from math import sqrt

import numpy as np

#: A fit is poor if it leaves this share of the source, as a root-mean-square.
POOR_MISFIT = 0.25
#: A flux is a guess if under this share of it lies on good pixels.
LEAST_SEEN = 0.55
# In its own sigmas: the excess of chi-squared that noise does not make.
_SIGNIFICANT = 5.0
# The source is where its model is above this share of its peak.
_CORE = 0.02


def misfit(model: np.ndarray, residuals: np.ndarray, power: float = 1.0) -> float:
    """Return the residuals' norm beyond the noise, over the source's norm.

    Both arrays are in units of the noise, whose power in smooth patterns is ``power``.
    The result is zero unless the residuals hold twice the power that the noise does.
    """
    count = max(residuals.size, 1)
    excess = float(np.sum(residuals**2)) - count
    if excess < max(count, _SIGNIFICANT * sqrt(2 * count * power)):
        return 0.0
    return sqrt(excess / max(float(np.sum((model + residuals) ** 2)) - count, excess))


def core_of(model: np.ndarray) -> np.ndarray:
    """Return where a source is."""
    size = np.abs(model)
    return size > _CORE * size.max(initial=0)

"""The smooth functions of a peak's coefficients that estimate the shear.

Each feature is ``gate * bin * mode``. The modes are the polar ratios ``f_n2 / f_00``
and two in the lopsidedness ``f_31 / f_00``, which discount blends. The gate takes the
weight to zero, with two continuous derivatives, wherever a peak could appear, vanish
or mislead; so the response accounts for detection and selection exactly. The bins are
overlapping polynomials in S/N, size and ellipticity that sum to one.

The constants here shape the weights, and so the variance. None is a calibration.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .engine.jet import Jet
from .engine.response import ISOTROPY, SHEARS, Variables

# The number of bins in S/N, size and ellipticity.
BINS = (4, 3, 2)
# Size is 1 + f_20 / f_00 in polar coefficients: 0 for a point, 1 for a Gaussian of
# sigma beta, 2 for a flat sky.
_SHARPER_THAN_PSF = (-1.4, -0.6)
# A bright point source has no response, so it could only add the PSF's errors.
_STAR_SIZE, _STAR_SNR = (0.02, 0.12), (30.0, 90.0)
# The determinant of the peak's curvature: 4 for a point, 0 where two peaks merge.
_CURVATURE = (0.1, 0.9)
# The response grows as lopsidedness over curvature, so a lopsided peak needs more.
_LOPSIDED = 3.0
# High orders beyond what a galaxy and noise can supply come from a bright neighbour.
_CROWDING = (0.3, 2.5)
# A galaxy supplies about the first of these in each mode's power, and noise its
# variance over the square of the second, the lowest S/N that counts by default.
_GALAXY_POWER, _FAINTEST = 0.5, 5.0
# Each bin's variable runs from 0 to 1. Faintness is 1 at the default floor and a half
# at S/N 20; size and roundness are a half for a typical faint galaxy.
_FAINTNESS_OFFSET, _SIZE_MIDDLE, _SIZE_WIDTH, _ROUND_POWER = 10.0, 0.5, 0.3, 0.05


class Terms(NamedTuple):
    """``e[..., component, peak]`` and its response ``r[..., component, g, peak]``."""

    e: np.ndarray
    r: np.ndarray


@dataclass(frozen=True)
class Selection:
    """Smooth cuts: the weight rises from 0 at each limit to 1 at twice it."""

    snr_min: float
    size_min: float | None = None


class Selected(NamedTuple):
    """The gate at each peak, and what it is made of.

    ``modes`` are those of `Variables` over ``f_00``, and ``power`` is ``|modes|^2``.
    """

    gate: Jet
    snr: Jet
    size: Jet
    modes: Jet
    power: Jet


def select(variables: Variables, selection: Selection) -> Selected:
    """Apply the smooth cuts to a batch of peaks."""
    inverse = variables.f00.reciprocal()
    snr = variables.f00 * (1 / variables.height_sigma)
    size = variables.f20 * inverse + 1.0
    modes = variables.modes * inverse
    power = (modes * modes).sum(1)

    gate = snr.step(selection.snr_min, 2 * selection.snr_min)
    gate *= size.step(*_SHARPER_THAN_PSF)
    gate *= snr.step(*_STAR_SNR) * size.step(*_STAR_SIZE[::-1]) * -1.0 + 1.0
    if selection.size_min is not None:
        gate *= size.step(selection.size_min, 2 * selection.size_min)
    flatness = size + -2.0
    ellipticity, lopsidedness = power[0], power[-1]
    curvature = flatness * flatness + ellipticity * -2.0
    if variables.has_lopsidedness:
        curvature *= (lopsidedness * _LOPSIDED + 1.0).reciprocal()
        allowed = _GALAXY_POWER + 2 * variables.mode_noise[1:] / _FAINTEST**2
        crowding = (power[1:] * (1 / allowed)).sum()
        gate *= crowding.step(*_CROWDING[::-1])
    return Selected(gate * curvature.step(*_CURVATURE), snr, size, modes, power)


def _spin_two(modes: Jet, power: Jet) -> Jet:
    """Replace the lopsidedness, the last of the modes, by two spin-2 products."""
    lopsided = modes[-1]
    real = (lopsided * lopsided).mix(np.array([[1, -1]]))
    squared = Jet.join([real, lopsided[:1] * lopsided[1] * 2.0])
    return Jet.join([modes[:-1], squared[None], modes[:1] * power[-1]])


class Features:
    """The features of a batch of peaks, under some cuts."""

    def __init__(self, variables: Variables, selection: Selection) -> None:
        gate, snr, size, modes, power = select(variables, selection)
        self._modes = _spin_two(modes, power) if variables.has_lopsidedness else modes
        faintness = (snr + _FAINTNESS_OFFSET).reciprocal()
        faintness *= _FAINTEST + _FAINTNESS_OFFSET
        roundness = (power[0] + _ROUND_POWER).reciprocal() * _ROUND_POWER
        self._faintness = faintness.bernstein(BINS[0] - 1)
        self._size = size.logistic(_SIZE_MIDDLE, _SIZE_WIDTH).bernstein(BINS[1] - 1)
        self._size *= gate
        self._roundness = roundness.bernstein(BINS[2] - 1)

    def combined(self, weights: np.ndarray) -> Jet:
        """Return the sum of the features, with ``weights[snr, size, shape, mode]``."""
        by_size = self._faintness.mix(weights.transpose(1, 2, 3, 0))
        by_shape = (by_size * self._size[:, None, None]).sum()
        by_mode = (by_shape * self._roundness[:, None]).sum()
        return (by_mode[:, None] * self._modes).sum()

    def separate(self) -> Terms:
        """Return every feature, in the order of the flattened weights."""
        bins = self._faintness[:, None, None] * (self._size[:, None] * self._roundness)
        return as_terms((bins.reshape(-1, 1, 1) * self._modes).reshape(-1, 2))


def as_terms(features: Jet) -> Terms:
    """Return the noise-corrected values and responses of features."""
    operators = features.operators
    return Terms(
        features.value + operators[..., ISOTROPY, :], operators[..., SHEARS, :]
    )

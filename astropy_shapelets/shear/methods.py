"""The estimators, by the names that settings and tables give them."""

from .base import PeakEstimator
from .estimator import ShearEstimator
from .linear import LinearShearEstimator

ESTIMATORS: dict[str, type[PeakEstimator]] = {
    kind.method: kind for kind in (ShearEstimator, LinearShearEstimator)
}

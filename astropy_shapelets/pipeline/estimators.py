"""Make the estimator that the settings name."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..shear.engine.band import MAX_BETA
from ..shear.estimator import ShearEstimator
from ..shear.linear import LinearShearEstimator
from .settings import Settings

ESTIMATORS: dict[str, Any] = {
    "calibrated": ShearEstimator,
    "linear": LinearShearEstimator,
}


def check_estimator_options(settings: Settings, weights: np.ndarray | None) -> None:
    """Let the estimator refuse its options now, with a stand-in for the PSF."""
    if settings.beta is not None and settings.beta > MAX_BETA:
        raise InputError(
            f"beta must be at most {MAX_BETA:g} pixels, not {settings.beta}"
        )
    profile = np.exp(-0.25 * np.arange(-6, 7) ** 2)
    make_estimator(np.outer(profile, profile), replace(settings, beta=None), weights)


def make_estimator(psf: Any, settings: Settings, weights: np.ndarray | None) -> Any:
    """Return a `ShearEstimator` or a `LinearShearEstimator`."""
    names = ("beta", "n_max", "snr_min", "size_min", "noise", "gain")
    options = {name: getattr(settings, name) for name in names}
    if weights is not None:
        options["weights"] = weights
    return ESTIMATORS[settings.method](psf, **options)

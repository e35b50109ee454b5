"""The choices that decide a measurement's result."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from .._typing import PSFLike
from ..errors import InputError
from ..imaging.artefacts.search import KINDS, choose_kinds
from ..imaging.sky import DEFAULT_BOX, SMALLEST_BOX
from ..psf.polynomial import MAX_DEGREE
from ..shear.base import PeakEstimator
from ..shear.methods import ESTIMATORS
from ..shear.options import NOISE_MODELS, EstimatorOptions
from ..validation import one_of, positive, whole_number

#: More than any one machine has cores for, so a larger number is a slip.
MAX_THREADS = MAX_WORKERS = 256


@dataclass(frozen=True)
class Settings(EstimatorOptions):
    """See `measure_image`. Making one checks the values that need no image."""

    method: str = "calibrated"
    saturation: float | None = None
    psf_degree: int | None = None
    background_box: int | None = DEFAULT_BOX
    origin: float | None = None
    artefacts: bool | Collection[str] = True
    psf_regions: bool = True
    checks: bool = True
    mend_psf: bool = True

    def __post_init__(self) -> None:
        one_of("method", self.method, ESTIMATORS)
        one_of("noise", self.noise, NOISE_MODELS)
        super().__post_init__()
        kinds = choose_kinds(self.artefacts)
        # As a tuple, any collection of names can be stored and compared.
        object.__setattr__(self, "artefacts", kinds == KINDS or kinds or False)
        if self.saturation not in (None, np.inf):
            positive("saturation", self.saturation)
        if self.background_box is not None:
            whole_number("background_box", self.background_box, SMALLEST_BOX)
        if self.psf_degree is not None:
            whole_number("psf_degree", self.psf_degree, 0, MAX_DEGREE)
        if self.origin is not None and not 0 <= self.origin <= 1:
            raise InputError(f"origin must be 0, 0.5 or 1, not {self.origin}")

    @property
    def kind(self) -> type[PeakEstimator]:
        """The class of the estimator."""
        return ESTIMATORS[self.method]

    def make_estimator(self, psf: PSFLike, weights: np.ndarray | None) -> PeakEstimator:
        """Return the estimator that these settings describe."""
        options = {name: getattr(self, name) for name in EstimatorOptions.names()}
        return self.kind(psf, weights=weights, **options)

"""The options that both estimators take: the one list of them, and their checks."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..validation import positive, whole_number
from .engine.band import MAX_BETA

#: How the noise may be found, besides being given as an autocorrelation.
NOISE_MODELS = ("auto", "white")
# Higher orders hold only noise, and would need a beta that blends neighbours.
_MAX_ORDER = 10
# Below this S/N most peaks are noise, and the noise correction rivals the response.
_LOWEST_SNR_MIN = 2.0
# Lower floors gain little, and lean harder on knowing the noise.
_DEFAULT_SNR_MIN = 5.0


@dataclass(frozen=True)
class EstimatorOptions:
    """See `ShearEstimator`. Making one checks all that needs no PSF."""

    beta: float | None = None
    n_max: int = 6
    snr_min: float | None = None
    size_min: float | None = None
    noise: str | ArrayLike = "auto"
    gain: float | None = None

    def __post_init__(self) -> None:
        whole_number("n_max", self.n_max, 2, _MAX_ORDER)
        for name, value, least, most in (
            ("beta", self.beta, 0, MAX_BETA),
            ("snr_min", self.snr_min, _LOWEST_SNR_MIN, np.inf),
            ("size_min", self.size_min or None, 0, 1),
            ("gain", self.gain, 0, np.inf),
        ):
            if value is not None:
                positive(name, value, least, most)
        self.noise_model()

    @classmethod
    def names(cls) -> list[str]:
        """Return the name of each option."""
        return [field.name for field in fields(cls)]

    @classmethod
    def picked_from(cls, arguments: Mapping[str, Any]) -> Self:
        """Take the options out of a function's arguments, which name them all."""
        return cls(**{name: arguments[name] for name in cls.names()})

    @property
    def snr_floor(self) -> float:
        """The S/N below which no peak counts."""
        return float(self.snr_min or _DEFAULT_SNR_MIN)

    def noise_model(self) -> str | np.ndarray:
        """Return ``noise`` as a word, or a symmetric autocorrelation of peak 1."""
        noise = self.noise
        if isinstance(noise, str) and noise in NOISE_MODELS:
            return noise
        acf = np.array([] if isinstance(noise, str) else noise, dtype=float)
        if acf.ndim == 2 and acf.shape[0] % 2 and acf.shape[1] % 2:
            centre = acf[acf.shape[0] // 2, acf.shape[1] // 2]
            if centre > 0 and centre == np.abs(acf).max():
                return (acf + acf[::-1, ::-1]) / (2 * centre)
        found = repr(noise) if acf.ndim < 2 else f"this array of shape {acf.shape}"
        raise InputError(
            "noise must be 'auto', 'white' or an autocorrelation with odd sides and "
            f"its peak in the centre, not {found}; the noise's level is given as error"
        )

"""The choices that decide a measurement's result."""

from dataclasses import dataclass
from math import inf
from numbers import Real

from ..errors import InputError
from ..imaging.sky import DEFAULT_BOX, SMALLEST_BOX
from ..psf.polynomial import MAX_DEGREE

METHODS = ("calibrated", "linear")
NOISE_MODELS = ("auto", "white")
MAX_THREADS = MAX_WORKERS = 256


@dataclass(frozen=True)
class Settings:
    """See `measure_image`. Making one checks the values that need no image."""

    method: str = "calibrated"
    beta: float | None = None
    n_max: int = 6
    snr_min: float | None = None
    size_min: float | None = None
    noise: str = "auto"
    gain: float | None = None
    saturation: float | None = None
    psf_degree: int | None = None
    background_box: int | None = DEFAULT_BOX
    origin: float | None = None

    def __post_init__(self) -> None:
        for name, choices in (("method", METHODS), ("noise", NOISE_MODELS)):
            if (value := getattr(self, name)) not in choices:
                raise InputError(
                    f"{name} must be {' or '.join(choices)}, not {value!r}"
                )
        for name in ("beta", "snr_min", "gain", "saturation"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and float(value) > 0):
                raise InputError(f"{name} must be a positive number, not {value}")
        if self.background_box is not None:
            check_count("background_box", self.background_box, SMALLEST_BOX)
        if self.psf_degree is not None:
            check_count("psf_degree", self.psf_degree, 0, MAX_DEGREE)
        if self.origin is not None and not 0 <= self.origin <= 1:
            raise InputError(f"origin must be 0, 0.5 or 1, not {self.origin}")


def check_count(name: str, value: object, least: int, most: float = inf) -> None:
    """Refuse anything but a whole number in a range."""
    if not (hasattr(value, "__index__") and least <= value.__index__() <= most):
        span = f"at least {least}" if most == inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {span}, not {value}")

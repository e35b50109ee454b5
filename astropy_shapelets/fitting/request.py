"""What the caller asked of a decomposition, and the plain fit in a given basis."""

from dataclasses import dataclass

import numpy as np

from .._typing import PSFLike
from ..core.indexing import checked_order
from ..errors import InputError
from ..models.kernel.adaptive import Gaussian
from ..models.quantities import in_pixels, positive_number
from .linear.design import Basis, basis_reach
from .linear.solver import (
    SINGULAR,
    Fit,
    Observation,
    check_condition,
    condition_number,
    pixel_system,
    response,
)
from .stamps import MAX_FIT_ORDER, check_method

#: Below this S/N, noise rather than the source sets an automatic centre and scale.
MIN_SNR = 5.0


@dataclass
class Request:
    """What the caller fixed about a decomposition; `None` is to be chosen."""

    n_max: int | None
    beta: float | None
    psf: PSFLike | None
    integrate_pixels: bool
    elliptical: bool
    sky: bool | None
    method: str = "least_squares"

    def __post_init__(self) -> None:
        check_method(self.method, self.integrate_pixels)
        if self.method == "overlap" and self.psf is not None:
            raise InputError(
                "overlap integrals cannot take out a PSF; use method='least_squares', "
                "or ConvolutionFitter(psf, method='inverse')"
            )
        if self.method == "overlap" and self.sky:
            raise InputError(
                "overlap integrals cannot fit a sky; use method='least_squares'"
            )
        if self.sky is not None and not isinstance(self.sky, bool | np.bool_):
            raise InputError(
                f"sky must be True, False or None, not {self.sky!r}; subtract a sky "
                "that you know from the data"
            )
        self.sky = None if self.sky is None else bool(self.sky)
        if self.n_max is not None:
            self.n_max = checked_order(self.n_max, MAX_FIT_ORDER)
        if self.beta is not None:
            self.beta = positive_number("beta", in_pixels(self.beta, "beta"))

    def radius(self, source: Gaussian, sigmas: float) -> float:
        """Return the half-width of a box that holds the source and any given basis."""
        scale = self.beta or 0.0
        # Eight pixels more leave some sky around even the smallest source.
        return max(sigmas * source.major + 8, basis_reach(self.n_max or 0, scale))


def least_squares(
    observation: Observation, basis: Basis, max_condition: float = SINGULAR
) -> Fit:
    """Fit every coefficient of a basis freely, or refuse if the pixels cannot."""
    system = pixel_system([observation], basis)
    condition = condition_number(system.matrix)
    check_condition(condition, [observation], basis, max_condition)
    gain = response(system.matrix)
    dof = len(observation.values) - len(gain)
    return Fit(basis, gain @ system.target, gain.T, system.floor, dof)

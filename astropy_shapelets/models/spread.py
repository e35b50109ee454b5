"""Line-spread functions, and the matrices that convolve with them."""

from typing import Any, NamedTuple

import numpy as np
from astropy import units as u
from astropy.modeling import Model
from astropy.modeling.functional_models import Gaussian1D

from ..core.convolution import convolution_tensor
from ..core.moments import moment_weights_1d
from ..errors import InputError
from .quantities import positive_number


class LineSpread(NamedTuple):
    """A line-spread function of unit area, centred on the origin."""

    vector: np.ndarray
    beta: float

    def matrix(self, n_max: int, alpha: float) -> tuple[np.ndarray, float]:
        """Return the exact convolution of order ``n_max`` at scale ``alpha``.

        The result is a matrix, and the scale of the coefficients that it gives.
        """
        order, gamma = len(self.vector) - 1, float(np.hypot(alpha, self.beta))
        orders = n_max + order, n_max, order
        return convolution_tensor(
            orders, (gamma, alpha, self.beta)
        ) @ self.vector, gamma

    def intrinsic_scale(self, gamma: float) -> float:
        """Return the scale that convolution takes to ``gamma``."""
        if gamma <= self.beta:
            raise InputError(
                f"the line, of scale {gamma:.4g}, is no wider than the line-spread "
                f"function, of scale {self.beta:.4g}, so it cannot be deconvolved; "
                "check that the width given is a sigma and not a FWHM"
            )
        return float(np.sqrt(gamma**2 - self.beta**2))


def as_line_spread(lsf: Any, unit: u.UnitBase | None) -> LineSpread:
    """Take a `Shapelet1D`, a ``Gaussian1D`` or a Gaussian's sigma, in ``unit``."""
    vector, width = np.ones(1), lsf
    if isinstance(lsf, Gaussian1D):
        width = lsf.stddev
    elif hasattr(lsf, "coefficients") and lsf.n_inputs == 1:
        vector, width = lsf._single_vector()[0], abs(lsf.beta)
    elif isinstance(lsf, Model) or np.ndim(lsf):
        raise InputError(
            "lsf must be a Shapelet1D, a Gaussian1D or the sigma of a Gaussian; use "
            "decompose_line to turn samples of it into a Shapelet1D"
        )
    beta = positive_number("the width of lsf", width, unit)
    area = np.sqrt(beta) * vector @ moment_weights_1d(len(vector) - 1)
    if not area > 0:
        raise InputError(f"lsf must have a positive area, not {area:g}")
    return LineSpread(vector / area, beta)

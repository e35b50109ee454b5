"""The two-dimensional shapelet model."""

from typing import Any

import numpy as np
from astropy.modeling.parameters import Parameter

from ..core.evaluation import derivatives_2d
from .base import warn_if_faint
from .planar import PlanarModel


class Shapelet2D(PlanarModel):
    """A sum of Cartesian shapelets."""

    x_0 = Parameter(default=0.0, description="x of the basis centre")
    y_0 = Parameter(default=0.0, description="y of the basis centre")
    beta = Parameter(default=1.0, description="Scale of the basis")

    def __init__(self, n_max: int, **kwargs: Any) -> None:
        super().__init__(n_max, **kwargs)

    def evaluate(
        self, x: Any, y: Any, x_0: Any, y_0: Any, beta: Any, *coefficients: Any
    ) -> Any:
        """Return the model at ``(x, y)`` for these parameter values."""
        return self._evaluate((x, y, x_0, y_0, beta), coefficients)

    def fit_deriv(
        self, x: Any, y: Any, x_0: Any, y_0: Any, beta: Any, *coefficients: Any
    ) -> list[np.ndarray]:
        """Return the derivative with respect to each parameter."""
        vector = np.concatenate(coefficients, axis=None)
        scale = np.abs(beta).item()
        warn_if_faint(vector / scale)
        d_x, d_y, d_beta, basis = derivatives_2d(vector, x - x_0, y - y_0, scale)
        return [-d_x, -d_y, np.sign(beta) * d_beta, *basis]

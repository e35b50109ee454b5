"""Make astropy's outlier rejection judge the residuals of the convolved model."""

import inspect
from collections.abc import Callable

import numpy as np
from astropy.modeling.fitting import FittingWithOutlierRemoval


def correct_astropy_clipping(excess: Callable[..., np.ndarray]) -> None:
    """Make a calling `FittingWithOutlierRemoval` clip the convolved residuals.

    That class subtracts whatever model the fitter returns, here the deconvolved one,
    and so would reject the core of every source. It has no hook, and its calls look
    like any other; so it is looked for among the callers, and its ``outlier_func`` is
    wrapped. ``excess(x, y)`` is the returned model minus the convolved one.
    """
    frame = inspect.currentframe()
    while frame and frame.f_code is not FittingWithOutlierRemoval.__call__.__code__:
        frame = frame.f_back
    if frame is not None:
        remover, x, y = (frame.f_locals[name] for name in ("self", "x", "y"))
        remover.outlier_func = _ConvolvedClipper(remover, excess(x, y))


class _ConvolvedClipper:
    """An outlier function that decides on corrected residuals."""

    def __init__(self, remover: FittingWithOutlierRemoval, excess: np.ndarray) -> None:
        clip = remover.outlier_func
        self.clip: Callable = clip.clip if isinstance(clip, _ConvolvedClipper) else clip
        self.__name__ = getattr(self.clip, "__name__", type(self.clip).__name__)
        self._remover, self._fitter, self._excess = remover, remover.fitter, excess

    def __call__(self, residuals: np.ndarray, **options: object) -> np.ndarray:
        if self._remover.fitter is not self._fitter:
            return self.clip(residuals, **options)
        clipped = self.clip(residuals + self._excess, **options)
        return np.ma.masked_array(np.ma.getdata(residuals), np.ma.getmaskarray(clipped))

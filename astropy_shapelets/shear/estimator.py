"""The calibrated shear estimator."""

from functools import reduce
from operator import add
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .base import PeakEstimator
from .features import Features, Terms
from .weights import Moments, default_weights

__all__ = ["ShearEstimator"]


class ShearEstimator(PeakEstimator):
    r"""Shear from exactly deconvolved shapelet coefficients, with no calibration.

    At every peak of the smoothed image, the spin-2 polar coefficients are combined
    with smooth weights into :math:`e`. Its response :math:`r = \partial e / \partial g`
    is analytic, and includes detection, selection, the motion of the peak and the
    bias from noise. Weak shear is ``sum(e1) / sum(r11)`` over any region; see
    `mean_shear`.

    Parameters
    ----------
    psf : PSF model, `Shapelet2D`, ``ImagePSF``, ``GriddedPSFModel`` or image
        The PSF, including the pixel response. It is normalised and recentred.
    beta : float, optional
        The scale of the basis in pixels, at most 40. By default about 0.8 of the PSF's
        FWHM, and at least 2.
    n_max : int, optional
        The highest order used, from 2 to 10.
    snr_min : float, optional
        The weight rises from zero at this S/N (5 by default) to its full value at
        twice it. The cut's response is included.
    size_min : float, optional
        Likewise for the ``size`` column, which is 0 for a point source and 1 for a
        Gaussian of sigma ``beta``.
    noise : {"auto", "white"} or array_like, optional
        "auto" measures the level and correlation of the noise from blank sky, and
        takes only the variation over the image from ``error``. "white" trusts
        ``error``. So does an array, which is the noise's autocorrelation at whole-pixel
        lags, with odd sides and zero lag in the centre.
    gain : float, optional
        Electrons per unit of the data, for the sources' own Poisson noise. It is not
        needed if ``error`` is a map that includes that noise.
    weights : array_like, optional
        The `weights` of another estimator, to use in place of the default ones.

    Examples
    --------
    >>> from astropy_shapelets import ShearEstimator, mean_shear, simulate_field
    >>> field = simulate_field((512, 512), seed=1, shear=(0.1, 0))
    >>> estimator = ShearEstimator(field.psf_image(256, 256))
    >>> shear = mean_shear(estimator.measure(field.data, error=field.error))
    >>> abs(shear.g1 - 0.1) < 3 * shear.g1_err
    True
    """

    _method = "calibrated"
    _features = Features

    def __init__(
        self,
        psf: Any,
        *,
        beta: float | None = None,
        n_max: int = 6,
        snr_min: float | None = None,
        size_min: float | None = None,
        noise: str | ArrayLike = "auto",
        gain: float | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        super().__init__(
            psf,
            beta=beta,
            n_max=n_max,
            snr_min=snr_min,
            size_min=size_min,
            noise=noise,
            gain=gain,
        )
        self._prior = _checked_weights(weights, int(n_max))
        self._weights = self._prior
        self._moments: Moments | None = None

    @property
    def weights(self) -> np.ndarray:
        """The weight of each feature, indexed by bin (S/N, size, shape) and order."""
        return self._weights.copy()

    @property
    def n_trained(self) -> int:
        """The number of peaks that `train` has learnt from."""
        return 0 if self._moments is None else self._moments.count

    @staticmethod
    def _summarise(features: Features, wanted: np.ndarray) -> Moments:
        return Moments.of(Terms(*(part[..., wanted] for part in features.separate())))

    def _learn(self, parts: list[Moments]) -> None:
        self._moments = reduce(
            add, parts if self._moments is None else [self._moments, *parts]
        )
        self._weights = self._moments.best_weights(self._prior)

    def _get_state(self) -> dict[str, Any]:
        state = self._settings()
        state |= {"weights": self._weights, "prior": self._prior}
        state["training"] = None if self._moments is None else dict(vars(self._moments))
        return state

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        state = dict(state)
        prior, training = state.pop("prior"), state.pop("training", None)
        estimator = cls(**state)
        estimator._prior = np.array(prior, dtype=float)
        if training is not None:
            estimator._moments = Moments(
                np.array(training["covariance"], dtype=float),
                np.array(training["response"], dtype=float),
                int(training["count"]),
            )
        return estimator


def _checked_weights(weights: ArrayLike | None, n_max: int) -> np.ndarray:
    default = default_weights(n_max)
    if weights is None:
        return default
    given = np.array(weights, dtype=float, order="C")
    if given.shape != default.shape or not np.isfinite(given).all():
        raise InputError(
            f"weights must be finite and of shape {default.shape} for n_max = {n_max}, "
            f"not {given.shape}; take them from an estimator of the same order"
        )
    return given

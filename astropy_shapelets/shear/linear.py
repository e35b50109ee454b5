"""The linear shear estimator of Refregier & Bacon (2003)."""

from functools import reduce
from operator import add
from typing import Any, Self

import numpy as np
from astropy.table import QTable

from ..core.indexing import to_square
from ..core.polar import polar_indices, polar_matrix
from ..errors import InputError
from ..imaging.exposure import Exposure
from ..imaging.sky import measure_background
from .base import PeakEstimator
from .engine.response import Variables
from .linear_bins import (
    N_MAGNITUDES,
    SIZES,
    BinnedCoefficients,
    TrainingSums,
    snr_centres,
)

__all__ = ["LinearShearEstimator"]

# The side, in betas, of the boxes in which the sky around the objects is measured.
_SKY_BOX = 40


class LinearShearEstimator(PeakEstimator[TrainingSums]):
    r"""The paper's estimator: linear in the coefficients, with trained weights.

    Galaxies are binned by magnitude and radius. In each bin, every deconvolved
    coefficient estimates the shear as :math:`(f_n - \langle f_n \rangle) / R_n`, where
    :math:`R = S \langle f \rangle`. They are combined with the minimum-variance weights
    :math:`w = V^{-1} R`, which also weight each bin by its inverse variance.

    `train` learns :math:`R` and :math:`V`, and must come before `measure`. It averages
    over rotations, so its images may be unsheared ones or the data themselves. The
    response in the table includes what the paper leaves out: shear and noise move
    centres, and carry galaxies between bins. The local sky is subtracted.

    Parameters
    ----------
    psf : PSF model, `Shapelet2D`, photutils PSF or image
        The PSF, including the pixel response. It is normalised and recentred.
    beta : float, optional
        The scale of the basis in pixels. By default it is chosen from the PSF.
    n_max : int, optional
        The highest order used, from 2 to 10.
    snr_min : float, optional
        The S/N at the middle of the faintest bin, below which there is no weight.
    size_min, noise, gain : optional
        As for `ShearEstimator`.
    weights : array_like, optional
        The `weights` of a trained estimator, which serve until `train` is called.

    Examples
    --------
    >>> from astropy_shapelets import LinearShearEstimator, mean_shear, simulate_field
    >>> field = simulate_field(seed=1, shear=(0.1, 0))
    >>> estimator = LinearShearEstimator(field.psf_image())
    >>> estimator = estimator.train(field.data, error=field.error)
    >>> shear = mean_shear(estimator.measure(field.data, error=field.error))
    >>> print(f"{shear.g1:.2f} +- {shear.g1_err:.2f}")
    0.08 +- 0.02
    """

    method = "linear"
    _needs_training, _exact_at_strong_shear = True, False

    @staticmethod
    def _weights_shape(n_max: int) -> tuple[int, ...]:
        return N_MAGNITUDES, len(SIZES), n_max // 2

    @property
    def n_trained(self) -> int:
        """The number of peaks that `train` has learnt from."""
        return 0 if self._sums is None else self._sums.n_sources

    @property
    def _trained(self) -> TrainingSums:
        if self._sums is None:
            raise InputError(
                "this LinearShearEstimator has not been trained on any galaxy; call "
                "train on an image that has some, or on the data themselves, or use "
                "ShearEstimator, which needs no training"
            )
        return self._sums

    @property
    def weights(self) -> np.ndarray:
        """The weights of the polar coefficients ``(n, 2)``, by S/N, size and n."""
        if self._sums is None and self._given is not None:
            return self._given.copy()
        weights = self._trained.statistics(self.snr_min).weights
        return weights.reshape(self._weights_shape(self.n_max))

    @property
    def predicted_variance(self) -> float:
        """The variance of each shear component from one galaxy like those in training.

        Divide it by a `MeanShear`'s ``n_sources`` to predict that mean's variance.
        """
        return self._trained.variance(self.weights)

    @property
    def bins(self) -> QTable:
        """What was learnt in each bin of magnitude and radius.

        ====================  =======================================================
        ``snr``, ``size``     The bin's middle.
        ``count``             Training galaxies; each is shared among four bins.
        ``response``          ``R`` as ``[component, n1, n2]``. Where it is not zero,
                              ``f / R`` is that coefficient's own estimator.
        ``weights``           ``w``, likewise; the bin's estimator is ``w.f / w.R``.
        ``order_variance``    The variance from each order alone: 2, 4, ... ``n_max``.
        ``variance``          The variance from them all, ``1 / w.R``.
        ====================  =======================================================

        Coefficients are in units of ``f_00`` at the bin's middle.
        """
        response, covariance, weights = self._trained.statistics(self.snr_min)
        spin_two = polar_matrix(self.n_max)[polar_indices(self.n_max)[1] == 2]
        cartesian = np.stack([spin_two.real, spin_two.imag], axis=1)
        return QTable(
            {
                "snr": snr_centres(self.snr_min).repeat(len(SIZES)),
                "size": np.tile(SIZES, N_MAGNITUDES),
                "count": self._trained.count,
                "response": to_square(2 * np.tensordot(response, cartesian, 1)),
                "weights": to_square(np.tensordot(weights, cartesian, 1)),
                "order_variance": np.einsum("bmm->bm", covariance) / response**2,
                "variance": 1 / (weights * response).sum(1),
            }
        )

    def _prepared(self, exposure: Exposure) -> Exposure:
        sky = measure_background(exposure, box=round(_SKY_BOX * max(self.beta, 1)))
        return sky.subtract_from(exposure)

    def _features(self, variables: Variables) -> BinnedCoefficients:
        return BinnedCoefficients(variables, self._selection)

    def _summarise(self, variables: Variables, wanted: np.ndarray) -> TrainingSums:
        return self._features(variables).sums(wanted)

    def _learn(self, parts: list[TrainingSums]) -> None:
        sums = reduce(add, parts if self._sums is None else [self._sums, *parts])
        self._sums = sums if sums.n_sources else None

    def _get_state(self) -> dict[str, Any]:
        training = None if self._sums is None else dict(vars(self._sums))
        return self._settings() | {"weights": self._given, "training": training}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        settings = dict(state)
        training = settings.pop("training", None)
        estimator = cls(**settings)
        if training is not None:
            sums: dict[str, Any] = {k: np.array(v, float) for k, v in training.items()}
            estimator._sums = TrainingSums(int(sums.pop("n_sources")), **sums)
        return estimator

"""The noise of the deconvolved coefficients: from the sky, and from the sources."""

from functools import cached_property
from math import ceil

import numpy as np

from ....core.indexing import n_coefficients
from ....core.operators import shear_matrices
from ..deconvolution import Deconvolution
from ..response import ISOTROPY, SHEARS, Response, quarter_turns


def power_spectrum(acf: np.ndarray, kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
    """Return the spectrum of a centred autocorrelation, indexed ``[ky, kx]``."""
    rows, columns = (np.arange(n) - n // 2 for n in acf.shape)
    spectrum = (
        np.exp(1j * np.outer(ky, rows)) @ acf @ np.exp(1j * np.outer(columns, kx))
    )
    return np.maximum(spectrum.real, 0)


class CoefficientNoise:
    """Noise terms over one tile, for pixel noise of unit variance.

    Parameters
    ----------
    deconvolution : `Deconvolution`
        The tile's filter.
    response : `Response`
        Reduces covariances to noise terms.
    acf : `~numpy.ndarray`
        The autocorrelation of the pixel noise, 1 at its centre.

    Attributes
    ----------
    variances, height_variance, terms : `~numpy.ndarray`
        At each node: the variance of each variable, that of ``f_00`` alone, and the
        noise terms.
    """

    def __init__(
        self, deconvolution: Deconvolution, response: Response, acf: np.ndarray
    ) -> None:
        self.deconvolution, self.response, self.acf = deconvolution, response, acf
        band = deconvolution.band
        self.power = power_spectrum(acf, *band.grid)
        self._basis = deconvolution.basis[: n_coefficients(band.order + 1)]
        weights = self.power * band.measure * np.abs(deconvolution.inverse) ** 2
        # The coefficients' kernels are half as wide as the filter, so every other
        # wavenumber is enough.
        inside = weights.any(0)
        inside[:, 1::2] = inside[1 - band.filter_half % 2 :: 2] = False
        basis, weights = self._basis[:, inside], 4 * weights[:, inside]
        covariance = np.zeros((len(weights), len(basis), len(basis)))
        # Even orders are real and odd ones imaginary, so the two are uncorrelated.
        for part in (basis.real, basis.imag):
            (used,) = np.nonzero(part.any(1))
            block = (part[used] * weights[:, None]) @ part[used].T
            covariance[:, used[:, None], used] = block
        rows = response.variable_rows
        self.variances = ((rows @ covariance) * rows).sum(-1)
        self.height_variance = covariance[:, 0, 0]
        self.terms = response.noise_terms(covariance)

    def kernels(self, offsets: np.ndarray, power: float) -> np.ndarray:
        """Draw the weights that the coefficients give to pixels at the tile's centre.

        They are filtered by the noise spectrum to the given ``power``.
        """
        spectrum = self.deconvolution.mean_inverse.conj() * self.power**power
        return self.deconvolution.band.draw(self._basis * spectrum, offsets)

    @cached_property
    def _light_and_kernels(self) -> tuple[np.ndarray, np.ndarray]:
        """What each coefficient puts in the pixels, and what it takes from them."""
        band = self.deconvolution.band
        offsets = np.arange(-ceil(band.reach), ceil(band.reach) + 1.0)
        seen = self.deconvolution.basis * self.deconvolution.mean_transfer
        light = band.draw(seen, offsets).reshape(len(seen), -1)
        return light, self.kernels(offsets, 0.5).reshape(len(self._basis), -1)

    @cached_property
    def source_variance(self) -> np.ndarray:
        """The Poisson variance of ``f_00`` at unit gain, per unit coefficient."""
        light, kernels = self._light_and_kernels
        return light[: n_coefficients(self.deconvolution.band.order)] @ kernels[0] ** 2

    @cached_property
    def source_terms(self) -> np.ndarray:
        """The noise terms of Poisson noise at unit gain, per unit of each coefficient.

        Unlike the sky's, this noise shears and turns with its source. Only the part
        that fails to, because the PSF scatters the photons, needs correcting.
        """
        band, response = self.deconvolution.band, self.response
        light, kernels = self._light_and_kernels
        covariance = (light[:, None] * kernels) @ kernels.T

        size = n_coefficients(band.order)
        own = covariance[:size]
        terms = np.empty((size, *self.terms.shape[1:]))
        terms[:, SHEARS] = response.shear_terms(own)
        reduced = response.reduce(covariance)
        for component, shear in enumerate(shear_matrices(band.order + 2)):
            terms[:, component] -= np.tensordot(shear.toarray().T[:size], reduced, 1)
        turned = sum(
            turn.T @ np.tensordot(source_turn.T, own, 1) @ turn
            for source_turn, turn in zip(
                quarter_turns(band.order), response.turns, strict=True
            )
        )
        terms[:, ISOTROPY] = response.reduce(own - turned / 4)
        return terms

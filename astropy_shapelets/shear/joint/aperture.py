"""Each band's flux in one Gaussian aperture, centred on the peaks of the sum."""

from math import sqrt

import numpy as np

from ...core.indexing import n_coefficients
from ..engine.band import Band
from ..engine.deconvolution import conversion_matrix
from ..engine.projection import Sheet
from ..engine.response import Fluxes, Motion
from .plan import CELL, Plan
from .spectrum import Spectrum

# In its own sigmas, the projection has lost under 0.1% of a source beyond this.
_REACH = 3.3


class Aperture:
    """The aperture of a plan; ``reach`` is how far the grid must be covered."""

    def __init__(self, plan: Plan) -> None:
        beta = plan.aperture or plan.band.beta
        # The flux layer holds part of the aperture's Gaussian, and this is the rest.
        gamma = sqrt(beta**2 - plan.blur(plan.flux_layer) ** 2)
        self._band = Band(beta, 0, gamma)
        self.half, self.reach = self._band.stamp_half, _REACH * gamma + CELL / 2

    def measure(
        self,
        image: np.ndarray,
        x: np.ndarray,
        y: np.ndarray,
        spectrum: Spectrum,
        motion: Motion,
        power: np.ndarray,
        shared: np.ndarray,
        inverse_gain: np.ndarray,
    ) -> Fluxes:
        """Return one band's fluxes, which follow the peaks as shear moves them.

        At each peak, ``power`` is the spectrum of the band's noise, and ``shared`` its
        cross spectrum with the sum in which the peak was found.
        """
        band, unit = self._band, self._band.flux_per_height
        conversion = conversion_matrix(band, np.eye(2))
        sheet = Sheet(image, np.zeros(2), band, conversion, np.eye(2))
        readout = (
            sheet.project(x, y, 2) @ spectrum.flux_readout[:, : n_coefficients(2)].T
        )
        variance, terms = spectrum.flux_terms
        terms = np.tensordot(shared, terms, 1)
        operators, spread = motion.carry(readout, terms[:, :, 0], terms[:, :, 1:, -2:])
        flux = unit * readout[:, 0]
        error = np.sqrt(unit**2 * (power @ variance) + inverse_gain * flux.clip(0))
        return Fluxes(
            flux[None], error[None], unit * operators[None], unit * spread[None]
        )

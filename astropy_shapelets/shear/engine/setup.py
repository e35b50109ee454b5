"""What an estimator knows before it sees an image."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...imaging.tiles import Tile
from ...models.kernel.transfer import Transfer
from .band import Band
from .deconvolution import Deconvolution
from .noise.coefficients import CoefficientNoise
from .response import Response


@dataclass(frozen=True)
class Setup:
    """The PSF, the basis, the S/N below which no peak counts, and any gain."""

    transfer: Transfer
    band: Band
    snr_min: float
    gain: float | None

    @cached_property
    def response(self) -> Response:
        """The response algebra."""
        return Response(self.band)

    @cached_property
    def _constant_white_noise(self) -> CoefficientNoise:
        constant = Deconvolution(self.transfer, self.band, (0, 1, 0, 1), np.eye(2))
        return CoefficientNoise(constant, self.response, np.ones((1, 1)))

    def prepare(
        self, tile: Tile, stretch: np.ndarray, acf: np.ndarray
    ) -> CoefficientNoise:
        """Return a tile's noise terms, which hold its filter; reused where possible."""
        if not (self.transfer.is_constant and np.array_equal(stretch, np.eye(2))):
            deconvolution = Deconvolution(self.transfer, self.band, tile.box, stretch)
        elif acf.size > 1:
            deconvolution = self._constant_white_noise.deconvolution
        else:
            return self._constant_white_noise
        return CoefficientNoise(deconvolution, self.response, acf)

    @property
    def margin(self) -> int:
        """How far beyond a tile its peaks draw on pixels."""
        return self.band.filter_half + self.band.stamp_half + 2

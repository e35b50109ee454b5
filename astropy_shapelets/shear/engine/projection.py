"""The last step: the coefficients at given positions, and how they respond."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ...core.basis import basis_1d
from ...core.indexing import n_coefficients, to_vector
from ...imaging.pixels import nearest, stamps
from ...imaging.tiles import Tile
from ..flags import ShearFlag
from .band import Band
from .response import Fluxes, Variables

# The derivatives of so many peaks fit a processor's cache.
_BATCH = 1000


class Sheet(NamedTuple):
    """Deconvolved pixels, of which ``values[0, 0]`` is the one at ``origin``.

    They are blurred by a Gaussian that, with one of scale gamma, makes one of beta.
    ``conversion`` turns coefficients at the first scale into those at the second, in
    the frame that ``stretch`` takes the pixels to.
    """

    values: np.ndarray
    origin: np.ndarray
    band: Band
    conversion: np.ndarray
    stretch: np.ndarray

    def project(self, x: np.ndarray, y: np.ndarray, order: int) -> np.ndarray:
        """Return the deconvolved coefficients about each position, one vector a row."""
        band, values = self.band, self.values
        position = np.array([x, y]) - self.origin[:, None]
        pixel = nearest(position)
        span = np.arange(-band.stamp_half, band.stamp_half + 1, dtype=values.dtype)
        offsets = (pixel - position).astype(values.dtype)[:, :, None] + span
        along_x, along_y = np.moveaxis(basis_1d(offsets, order, band.gamma), 0, 2)
        rows = along_y @ stamps(values, pixel[0], pixel[1], band.stamp_half)
        square = along_x @ rows.transpose(0, 2, 1)
        size = n_coefficients(order)
        return to_vector(square) @ self.conversion[:size, :size].T


class Projection(NamedTuple):
    """What a tile holds at some positions; ``sky`` is the variance of a pixel there."""

    x: np.ndarray
    y: np.ndarray
    snr: np.ndarray
    flags: np.ndarray
    sky: np.ndarray
    coefficients: np.ndarray

    def take(self, rows: np.ndarray) -> "Projection":
        """Return some of the positions."""
        return Projection(*(column[rows] for column in self))


class Deconvolved(Protocol):
    """A deconvolved tile and its noise, whether of one exposure or of many."""

    @property
    def sheet(self) -> Sheet:
        """The pixels of the tile and its margin."""

    @property
    def tile(self) -> Tile:
        """The pixels that it answers for."""

    @property
    def image(self) -> Tile:
        """The whole image."""

    @property
    def snr_min(self) -> float:
        """The S/N below which no peak counts."""

    @property
    def n_bands(self) -> int:
        """The number of fluxes of each peak."""

    @property
    def noise_range(self) -> tuple[float, bool]:
        """The least noise of ``f_00``, and whether it is much higher elsewhere."""

    def flags(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return what edges and masks do to positions in the tile."""

    def noise_at(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of the sky's pixels, and the noise of ``f_00``."""

    def respond(self, peaks: Projection) -> tuple[Variables, Fluxes]:
        """Return the variables and the fluxes of some peaks, with their operators."""


def measure_at(source: Deconvolved, x: np.ndarray, y: np.ndarray) -> Projection:
    """Return the coefficients, S/N and flags at positions in a tile."""
    coefficients = source.sheet.project(x, y, source.sheet.band.order)
    sky, sigma = source.noise_at(x, y)
    snr = coefficients[:, 0] / sigma
    return Projection(x, y, snr, source.flags(x, y), sky, coefficients)


def variables_at_peaks(
    source: Deconvolved, peaks: Projection
) -> Iterator[tuple[np.ndarray, Variables, Fluxes]]:
    """Yield the indices, variables and fluxes of the usable peaks, in batches."""
    (usable,) = np.nonzero((peaks.flags & ~ShearFlag.FILLED) == 0)
    for start in range(0, len(usable), _BATCH):
        rows = usable[start : start + _BATCH]
        yield rows, *source.respond(peaks.take(rows))

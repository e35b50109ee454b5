"""The last step: the coefficients at given positions, and how they respond."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...core.basis import basis_1d
from ...core.indexing import n_coefficients, to_vector
from ...imaging.pixels import nearest, stamps
from ..flags import ShearFlag
from .filtering import FilteredTile
from .response import Variables

# The derivatives of so many peaks fit a processor's cache.
_BATCH = 1000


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


def project(
    filtered: FilteredTile, x: np.ndarray, y: np.ndarray, order: int
) -> np.ndarray:
    """Return the deconvolved coefficients about each position, one vector a row."""
    band, values = filtered.setup.band, filtered.values
    position = np.array(filtered.in_array(x, y))
    pixel = nearest(position)
    span = np.arange(-band.stamp_half, band.stamp_half + 1, dtype=values.dtype)
    offsets = (pixel - position).astype(values.dtype)[:, :, None] + span
    along_x, along_y = np.moveaxis(basis_1d(offsets, order, band.gamma), 0, 2)
    rows = along_y @ stamps(values, pixel[0], pixel[1], band.stamp_half)
    square = along_x @ rows.transpose(0, 2, 1)
    size = n_coefficients(order)
    return to_vector(square) @ filtered.terms.deconvolution.conversion[:size, :size].T


def measure_at(filtered: FilteredTile, x: np.ndarray, y: np.ndarray) -> Projection:
    """Return the coefficients, S/N and flags at positions in a tile."""
    coefficients = project(filtered, x, y, filtered.setup.band.order)
    sky, sigma = filtered.noise_at(x, y)
    snr = coefficients[:, 0] / sigma
    return Projection(x, y, snr, filtered.flags(x, y), sky, coefficients)


def variables_at_peaks(
    filtered: FilteredTile, peaks: Projection
) -> Iterator[tuple[np.ndarray, Variables]]:
    """Yield the indices and variables of the usable peaks, in batches."""
    (usable,) = np.nonzero((peaks.flags & ~ShearFlag.FILLED) == 0)
    terms = filtered.terms
    for start in range(0, len(usable), _BATCH):
        rows = usable[start : start + _BATCH]
        batch = peaks.take(rows)
        nodes = terms.deconvolution.nodes.interpolation(batch.x, batch.y)
        nodes *= batch.sky[:, None]
        sigma = np.sqrt(np.abs(nodes @ terms.variances)).T
        noise = _noise_terms(filtered, batch, nodes)
        yield rows, terms.response.variables(batch.coefficients, noise, sigma)


def _noise_terms(
    filtered: FilteredTile, peaks: Projection, nodes: np.ndarray
) -> np.ndarray:
    """Add up the noise of the sky, of the source's own light and of filled holes."""
    noise, holes = filtered.terms, filtered.holes
    terms = np.tensordot(nodes, noise.terms, 1)
    if filtered.noise.noiseless:
        return np.zeros_like(terms)
    if filtered.inverse_gain:
        light = peaks.coefficients * filtered.inverse_gain
        terms += np.tensordot(light, noise.source_terms, 1)
    filled = peaks.flags == ShearFlag.FILLED
    if holes is not None and filled.any():
        x, y = filtered.in_array(peaks.x[filled], peaks.y[filled])
        extra = holes.extra_covariance(x, y, noise) * peaks.sky[filled, None, None]
        terms[filled] += noise.response.noise_terms(extra)
    return terms

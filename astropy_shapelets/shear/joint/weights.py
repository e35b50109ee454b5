"""The weight of each piece, layer by layer and cell by cell.

They follow from the PSFs, the noise and the masks, never from the galaxies.
"""

from collections.abc import Sequence

import numpy as np

from ...imaging.pixels import smoothstep
from ...imaging.tiles import Tile
from .piece import Piece
from .plan import CELL
from .spectrum import Spectrum

# A piece counts from this far off an unusable pixel: so many widths of its own layer,
# over which its light was faded, and so many sigmas of the widest layer's blur.
_FADED, _BLURRED = 0.8, 1.7
# In betas: the distance over which its weight then rises.
_TAPER = 1.5
# Layers are much alike, so this share of each one's noise is added to keep their
# weights from growing large with opposite signs.
_RIDGE = 1e-3


def coverage(piece: Piece, widest: int) -> np.ndarray:
    """Return from 0 to 1 how far each cell is clear of the piece's edges and holes."""
    plan = piece.plan
    start = _FADED * plan.width(piece.first_layer) + 0.7 * CELL
    start += _BLURRED * plan.blur(max(widest, piece.first_layer))
    return smoothstep((piece.distance - start) / (_TAPER * plan.band.beta))


def layer_falloffs(piece: Piece, spectrum: Spectrum) -> np.ndarray:
    """Return each layer's filter on the spectrum; zero for those the piece lacks."""
    plan = piece.plan
    return np.array(
        [
            spectrum.falloff(plan.width(layer)) * (layer >= piece.first_layer)
            for layer in range(plan.n_layers)
        ]
    )


def weigh_shapes(
    pieces: Sequence[Piece],
    covers: Sequence[np.ndarray],
    spectrum: Spectrum,
    outer: Tile,
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return each piece's weights ``[layer, y, x]``, and the cells that they cover.

    They minimise the noise of the modes that carry the shear, given that each band's
    sum holds the true sky.
    """
    plan = pieces[0].plan
    shape = (outer.y1 - outer.y0) // CELL, (outer.x1 - outer.x0) // CELL
    precisions = [_precision(piece, spectrum) for piece in pieces]
    weights = [
        np.zeros((plan.n_layers, *piece.sky.shape), np.float32) for piece in pieces
    ]
    total = np.zeros(shape)
    for band in np.flatnonzero(plan.norms):
        own = [n for n, piece in enumerate(pieces) if piece.band == band]
        summed = np.zeros((plan.n_layers, plan.n_layers, *shape))
        for n in own:
            share = covers[n] / pieces[n].sky
            summed[:, :, *pieces[n].cells_within(outer)] += np.multiply.outer(
                precisions[n], share
            )
        mixture, precision = _solve_first(summed)
        norm = plan.norms[band]
        total += precision / norm**2
        for n in own:
            local = (
                mixture[:, *pieces[n].cells_within(outer)] * covers[n] / pieces[n].sky
            )
            weights[n][:] = np.tensordot(precisions[n], local, 1) / norm
    for piece, weight in zip(pieces, weights, strict=True):
        part = total[piece.cells_within(outer)]
        weight /= np.where(part > 0, part, 1)
    return weights, total > 0


def weigh_fluxes(
    pieces: Sequence[Piece],
    covers: Sequence[np.ndarray],
    spectrum: Spectrum,
    outer: Tile,
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return each piece's share of its band's flux, and the cells that bands cover."""
    plan = pieces[0].plan
    shape = (outer.y1 - outer.y0) // CELL, (outer.x1 - outer.x0) // CELL
    total, weights = np.zeros((len(plan.norms), *shape)), []
    for piece, cover in zip(pieces, covers, strict=True):
        weight = np.zeros(cover.shape)
        if piece.first_layer <= plan.flux_layer:
            weight = cover / (
                piece.sky * (piece.mean_spectrum @ spectrum.flux_terms[0])
            )
        total[piece.band][piece.cells_within(outer)] += weight
        weights.append(weight)
    for piece, weight in zip(pieces, weights, strict=True):
        part = total[piece.band][piece.cells_within(outer)]
        weight /= np.where(part > 0, part, 1)
    return weights, total > 0


def _precision(piece: Piece, spectrum: Spectrum) -> np.ndarray:
    """Return the inverse of the noise's covariance between the layers that it has."""
    falloffs, first = layer_falloffs(piece, spectrum), piece.first_layer
    noise = (falloffs * piece.mean_spectrum * spectrum.importance) @ falloffs.T
    noise += _RIDGE * np.diag(np.diag(noise))
    precision = np.zeros_like(noise)
    precision[first:, first:] = np.linalg.inv(noise[first:, first:])
    return precision


def _solve_first(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve ``matrix @ x = (p, 0, ...)`` with ``x[0] = 1``, in each cell, for x and p.

    Eliminating the last rows in place is far quicker than a solver called per cell.
    """
    size = len(matrix)
    factors = []
    for n in range(size - 1, 0, -1):
        factor = matrix[n, :n] / np.where(matrix[n, n] > 0, matrix[n, n], 1)
        matrix[:n, :n] -= factor[:, None] * matrix[n, :n]
        factors.append(factor)
    x = np.zeros(matrix.shape[1:])
    x[0] = matrix[0, 0] > 0
    for n, factor in enumerate(reversed(factors), 1):
        x[n] = -(factor * x[:n]).sum(0)
    return x, matrix[0, 0] * x[0]

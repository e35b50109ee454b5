"""Find what one exposure shows and the others of its band do not.

Once deconvolved, the exposures of a band hold the same image, whatever their seeing.
That exposes cosmic rays as wide as a star, short trails, asteroids and ghosts.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ...imaging.pixels import smooth
from ...imaging.statistics import robust_sigma
from ...imaging.tiles import Tile
from .cells import centres, pool
from .piece import Piece
from .plan import CELL
from .spectrum import Spectrum

# Noise alone passes this about once in two million cells.
_SIGNIFICANCE = 5.2
# Errors of the PSF, the position and the flux scale leave under this share of a source.
_ALLOWANCE = 0.2
# In cells: the sigma of the second, smoother search, which finds what is faint and
# long.
_WIDE = 1.5
# Fewer cells than this give no measure of the differences' own scatter.
_FEWEST_CELLS = 200


def find_outliers(
    pieces: Sequence[Piece],
    covers: Sequence[np.ndarray],
    spectrum: Spectrum,
    outer: Tile,
) -> list[np.ndarray]:
    """Return the cells of each piece of one band in which it alone departs."""
    layer, plan = max(piece.first_layer for piece in pieces), pieces[0].plan
    passed = spectrum.measure * np.exp(-(plan.blur(layer) ** 2) * spectrum.k2)
    shape = outer.y1 - outer.y0, outer.x1 - outer.x0
    mean, total = np.zeros(shape, np.float32), np.zeros(np.floor_divide(shape, CELL))
    count = np.zeros(total.shape, int)
    weights, images = [], [piece.layer(layer) for piece in pieces]
    for piece, cover, image in zip(pieces, covers, images, strict=True):
        weight = (cover > 0) / (piece.sky * (piece.mean_spectrum @ passed))
        weights.append(weight)
        total[piece.cells_within(outer)] += weight
        count[piece.cells_within(outer)] += weight > 0
        mean[piece.window.within(outer)] += _repeat(weight) * image
    mean /= _repeat(np.where(count, total, 1))

    scores, worst = [], np.zeros(total.shape)
    for piece, weight, image in zip(pieces, weights, images, strict=True):
        cells, others = piece.cells_within(outer), mean[piece.window.within(outer)]
        share = np.divide(weight, total[cells], out=0 * weight, where=count[cells] > 1)
        score = _score(image, others, weight, share)
        # Two exposures differ alike from each other, and the brighter is to blame.
        score = np.where(
            score > 0, score + np.abs(centres(image)) * total[cells] ** 0.5, 0
        )
        worst[cells] = np.maximum(worst[cells], score)
        scores.append(score)
    return [
        (score > 0) & (score == worst[piece.cells_within(outer)])
        for piece, score in zip(pieces, scores, strict=True)
    ]


def _score(
    image: np.ndarray, mean: np.ndarray, weight: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """Return a piece's departure in sigmas, in the cells where that is decisive."""
    compared = (share > 0) & (share < 1)
    if compared.sum() < _FEWEST_CELLS:
        return np.zeros(share.shape)
    # These take the piece's own part out of the mean.
    lever = np.divide(1, 1 - share, out=0 * share, where=compared)
    to_sigmas = np.sqrt(weight * lever)
    difference = image - mean
    pulls = centres(difference) * to_sigmas
    others = centres(image) - centres(difference) * lever
    light = np.minimum(np.abs(others), np.abs(centres(image)))
    allowed = _ALLOWANCE * light * to_sigmas / lever.clip(1)
    score = np.zeros(share.shape)
    wide = smooth(pulls, _WIDE)
    for usual, highest, margin in (
        (pulls, pool(np.abs(difference), np.maximum) * to_sigmas, allowed),
        (wide, np.abs(wide) * compared, smooth(allowed, _WIDE)),
    ):
        sigma = max(robust_sigma(usual[compared][::3]), 1.0 if usual is pulls else 0.2)
        limit = _SIGNIFICANCE * sigma + ndimage.maximum_filter(margin, 3)
        score = np.maximum(score, np.where(highest > limit, highest / sigma, 0))
    return score


def _repeat(cells: np.ndarray) -> np.ndarray:
    return cells.astype(np.float32).repeat(CELL, 0).repeat(CELL, 1)

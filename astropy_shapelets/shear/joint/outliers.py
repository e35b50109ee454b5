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
# That smoothing leaves at least this of unit noise.
_WIDE_SIGMA = 1 / (2 * np.sqrt(np.pi) * _WIDE)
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

    verdicts, worst = [], np.zeros(total.shape)
    for piece, weight, image in zip(pieces, weights, images, strict=True):
        cells, others = piece.cells_within(outer), mean[piece.window.within(outer)]
        share = np.divide(weight, total[cells], out=0 * weight, where=count[cells] > 1)
        decisive, blame = _compare(image, others, weight, share)
        # Two exposures depart alike from each other, and then the brighter is blamed.
        brightness = np.abs(smooth(centres(image), _WIDE)) * (weight > 0)
        blame = np.where(count[cells] == 2, brightness, blame)
        worst[cells] = np.maximum(worst[cells], blame)
        verdicts.append((cells, decisive, blame))
    return [decisive & (blame == worst[cells]) for cells, decisive, blame in verdicts]


def _compare(
    image: np.ndarray, mean: np.ndarray, weight: np.ndarray, share: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return where a piece surely departs from the others, and by how much."""
    compared, decisive = (share > 0) & (share < 1), np.zeros(share.shape, bool)
    if compared.sum() < _FEWEST_CELLS:
        return decisive, np.zeros(share.shape)
    # This takes the piece's own part out of the mean.
    lever = np.divide(1, 1 - share, out=0 * share, where=compared)
    to_sigmas, difference = np.sqrt(weight * lever), image - mean
    pulls = centres(difference) * to_sigmas
    others = centres(image) - centres(difference) * lever
    light = np.minimum(np.abs(others), np.abs(centres(image)))
    allowed = _ALLOWANCE * light * to_sigmas / lever.clip(1)
    wide = smooth(pulls, _WIDE) * compared
    for usual, least, highest, margin in (
        (pulls, 1.0, pool(np.abs(difference), np.maximum) * to_sigmas, allowed),
        (wide, _WIDE_SIGMA, np.abs(wide), smooth(allowed, _WIDE)),
    ):
        sigma = max(robust_sigma(usual[compared][::3]), least)
        decisive |= highest > _SIGNIFICANCE * sigma + ndimage.maximum_filter(margin, 3)
    return decisive, np.abs(wide)


def _repeat(cells: np.ndarray) -> np.ndarray:
    return cells.astype(np.float32).repeat(CELL, 0).repeat(CELL, 1)

"""The whole of each hit, grown from its sharpest pixels."""

import numpy as np
from scipy import ndimage

from ..overview import median_of_known
from ..patch import Patch
from ..reasons import MaskReason, Spots
from .sharpness import DX, DY, NEIGHBOURS, REACH, RING
from .suspects import Suspects

# A pixel beside a hit belongs to it if it stands this many sigma above a multiple of
# the light two pixels away. Galaxies' cores stay below that multiple.
_SKIRT_SIGMA, _SKIRT_RATIO = 2.5, 2.5
# Resampling leaves negative lobes; those deeper than this, in sigma, are masked too.
_LOBE = 3.0
# A hit grows by at most this many pixels: enough for the widest resampling kernel.
_GROWTH = 5
# A rim this many sigma high is masked too. The others count as so many pixels of it.
_SOFT_RIM, _POOLED = 0.45, 10
#: The margin in which a hit can be seen to grow into a tile.
MARGIN = _GROWTH + 1 + 2 * REACH


def outline_hits(patch: Patch, seeds: Suspects) -> Spots:
    """Return the tile's pixels that belong to the hits which the ``seeds`` lie in."""
    flat, offsets = patch.data.ravel(), DX + patch.data.shape[1] * DY
    significance = patch.significance().ravel()
    index = patch.index_of(seeds.x, seeds.y)
    hot = index[seeds.limit > 0]
    hit, free = np.zeros(len(flat), bool), np.zeros(patch.data.shape, bool)
    hit[index], free[REACH:-REACH, REACH:-REACH] = True, True
    free = free.ravel() & ~patch.bad.ravel()

    def beside(pixels: np.ndarray) -> np.ndarray:
        edge = (pixels[:, None] + offsets[NEIGHBOURS]).ravel()
        return edge[free[edge] & ~hit[edge]]

    for _ in range(_GROWTH):
        low, high = beside(index), beside(hot)
        low = np.unique(low[significance[low] < -_LOBE])
        high = np.unique(high[significance[high] > _SKIRT_SIGMA])
        ring = high[:, None] + offsets[RING]
        light = np.fmax(median_of_known(np.where(hit[ring], np.nan, flat[ring])), 0)
        excess = significance[high] * (1 - _SKIRT_RATIO * light / flat[high])
        high = high[excess > _SKIRT_SIGMA]
        if not len(low) + len(high):
            break
        index, hot = np.r_[index, low, high], np.r_[hot, high]
        hit[index] = True
    index = np.unique(index)
    groups = _label(patch, hit)
    soft = np.intersect1d(_find_soft(patch, index, groups, free), groups[hot])
    rim = beside(index[np.isin(groups[index], soft)])
    hit[rim] = True
    groups = _label(patch, hit) if len(rim) else groups
    return _name_hits(patch, groups, np.union1d(index, rim), hot)


def _label(patch: Patch, hit: np.ndarray) -> np.ndarray:
    return ndimage.label(hit.reshape(patch.data.shape), np.ones((3, 3)))[0].ravel()


def _find_soft(
    patch: Patch, index: np.ndarray, groups: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """Return the groups whose charge goes on below the noise, as when resampled.

    Filling the hole from such a rim would draw the hit again.
    """
    offsets, count = DX + patch.data.shape[1] * DY, groups[index].max() + 1
    significance, unseen = patch.significance().ravel(), free & (groups == 0)
    means = []
    for ring in (np.hypot(DX, DY) == 1, NEIGHBOURS, RING):
        pixels, first = np.unique(index[:, None] + offsets[ring], return_index=True)
        keep = unseen[pixels]
        pixels, owner = pixels[keep], groups[index[first[keep] // ring.sum()]]
        unseen[pixels] = False
        number = np.bincount(owner, minlength=count)
        total = np.bincount(owner, significance[pixels], count)
        means.append((total / number.clip(min=1), number))
    (near, number), _, (far, _) = means
    excess, several = near - far, np.bincount(groups[index], minlength=count) > 1
    usual = np.median(excess[several]) if several.any() else 0.0
    # A few pixels say little, so each group is drawn towards the others.
    pooled = (number * excess + _POOLED * usual) / (number + _POOLED)
    return np.flatnonzero(several & (pooled > _SOFT_RIM))


def _name_hits(
    patch: Patch, groups: np.ndarray, index: np.ndarray, hot: np.ndarray
) -> Spots:
    first = np.zeros(len(index), bool)
    first[np.unique(groups[index], return_index=True)[1]] = True
    heat = np.bincount(groups[hot], minlength=groups[index].max() + 1)[groups[index]]
    kinds = MaskReason.COLD_PIXEL, MaskReason.HOT_PIXEL, MaskReason.COSMIC_RAY
    reason = np.array(kinds, np.uint8)[heat.clip(max=2)]
    x, y = patch.position(index)
    own = patch.tile.holds(x, y)
    return Spots(x[own], y[own], reason[own], first[own])

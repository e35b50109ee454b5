"""The flags of a decomposed catalogue, and those that a source's surroundings raise."""

from enum import IntFlag

import numpy as np

from ...imaging.tiles import Tile, box_around
from ..scene.state import Member, Scene

__all__ = ["DecompositionFlag"]

# The source is where it is above this share of its peak: 3 sigma for a Gaussian.
_CORE = 0.011
# In pixels: a source is lost if all of this circle, and half of its core, are bad.
_CENTRE = 2.0
# A source is blended if its neighbours reach this share of its peak in its core.
_NEIGHBOUR = 0.02


class DecompositionFlag(IntFlag):
    """Why a source was not decomposed, or what to doubt in one that was.

    A row with any flag in `FAILED` should not be used. The other flags describe the
    source and its surroundings, which its errors allow for.

    Examples
    --------
    >>> from astropy_shapelets import DecompositionFlag
    >>> DecompositionFlag(80)
    <DecompositionFlag.EDGE|BLENDED: 80>
    >>> bool(80 & DecompositionFlag.FAILED)
    False
    """

    BAD_POSITION = 1
    """The position is not finite or lies off the image. Not measured."""
    NO_DATA = 2
    """The source is masked, or its pixels are all zero. Not measured."""
    UNDETERMINED = 4
    """The pixels or the PSF cannot support the order and scale. Not measured."""
    LOW_SNR = 8
    """The S/N is under 5, so its size and shape are mostly a guess."""
    EDGE = 16
    """The source runs off the image."""
    MASKED = 32
    """There are bad pixels on the source."""
    BLENDED = 64
    """A neighbour's light covers part of the source, and was fitted with it."""
    POOR_FIT = 128
    """On the source, reduced chi-squared is above 2 and over 25% is left unfitted."""
    BAD_MOMENTS = 256
    """The model's flux or second moments are not positive."""
    RUNAWAY = 512
    """The fit left the source, grew without limit, or rests on pixels that it lacks."""
    CONFUSED = 1024
    """Another source was fitted at the same place, or took all of its light."""
    FAILED = (
        BAD_POSITION
        | NO_DATA
        | UNDETERMINED
        | POOR_FIT
        | BAD_MOMENTS
        | RUNAWAY
        | CONFUSED
    )
    """Any of the flags that make a row unfit for use."""


def surroundings(
    scene: Scene, member: Member, shape: tuple[int, int]
) -> tuple[DecompositionFlag, float]:
    """Return the flags that the pixels around a source raise, and its blendedness.

    ``shape`` is that of the whole image.
    """
    region, image = member.light
    own, bad = np.abs(image), scene.bad[region]
    core = own > _CORE * own.max()
    x, y = member.seed.place
    centre = box_around(x, y, _CENTRE, scene.shape)
    hidden = scene.bad[centre].all() and (not core.any() or bad[core].mean() > 0.5)
    if hidden or not core.any() or not scene.data[region][core].any():
        return DecompositionFlag.NO_DATA, np.nan
    others = np.abs(scene.light[region] - member.all_light(region))
    y, x = (
        place + axis.start + first
        for place, axis, first in zip(
            np.nonzero(core), region, scene.origin[::-1], strict=True
        )
    )
    raised = {
        DecompositionFlag.EDGE: Tile.whole(shape).depth(x, y).min() < 1,
        DecompositionFlag.MASKED: bad[core].any(),
        DecompositionFlag.BLENDED: others[core].max() > _NEIGHBOUR * own.max(),
    }
    flags = DecompositionFlag(sum(flag for flag, applies in raised.items() if applies))
    return flags, float(np.sum(own * others) / np.sum(own * (own + others)))

"""What the checks need to know of an image, besides its peaks."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ..imaging.regions import Regions
from ..shear.engine.image import Image


class Field(NamedTuple):
    """The area that was measured, in pixels counted from ``origin``.

    ``psf_moments`` takes rows of ``(x, y)`` to the PSF's ``T = xx + yy`` and its
    complex ellipticity. ``saturated`` holds the ``(x, y)`` of the saturated stars.
    """

    shape: tuple[int, int]
    beta: float
    regions: Regions
    psf_moments: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    saturated: np.ndarray
    origin: tuple[int, int] = (0, 0)

    @classmethod
    def of(cls, image: Image) -> Self:
        """Describe one exposure."""
        saturated = np.empty((0, 2))
        if (table := getattr(image.exposure.psf, "stars", None)) is not None:
            table = table[table["reason"] == "saturated"]
            saturated = np.column_stack([table["x"], table["y"]])
        shape, beta = image.exposure.shape, image.setups[0].band.beta
        return cls(shape, beta, image.regions, partial(_psf_moments, image), saturated)


def _psf_moments(image: Image, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the moments from how the PSF's transform falls, at the scale beta."""
    region = image.regions.numbers.at(*position.T)
    k = np.array([-1.0, 0, 1]) / image.setups[0].band.beta
    fall = np.empty((len(position), 3, 3))
    for number in np.unique(region):
        here = position[region == number]
        transform = image.setups[number].transfer.at(k, k, *here.T)
        fall[region == number] = -2 * np.log(np.abs(transform)) / k[2] ** 2
    xx, yy, xy = fall[:, 1, 2], fall[:, 2, 1], (fall[:, 2, 2] - fall[:, 2, 0]) / 4
    return xx + yy, (xx - yy + 2j * xy) / (2 * (xx + yy))

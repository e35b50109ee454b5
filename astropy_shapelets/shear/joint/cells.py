"""Maps on the cells of a tile, where the weights are set."""

import numpy as np
from scipy import ndimage

from .plan import CELL


def pool(image: np.ndarray, combine: np.ufunc) -> np.ndarray:
    """Reduce the pixels of each cell to one value."""
    for _ in range(2):
        out = image[::CELL].copy()
        for start in range(1, CELL):
            combine(out, image[start::CELL], out=out)
        image = out.T
    return image


def centres(image: np.ndarray) -> np.ndarray:
    """Return the pixel in the middle of each cell."""
    return image[CELL // 2 :: CELL, CELL // 2 :: CELL]


def expand(cells: np.ndarray) -> np.ndarray:
    """Interpolate linearly to the pixels, with zeros beyond the last cells.

    Maps that add up to 1 in each cell then do so in each pixel.
    """
    image = cells.astype(np.float32).T
    for last in (False, True):
        padded = np.pad(image, [(1, 1), (0, 0)])
        out = np.empty((CELL * len(image), image.shape[1]), np.float32)
        for start in range(CELL):
            offset = (start - CELL // 2) / CELL
            beside = padded[2:] if offset > 0 else padded[:-2]
            out[start::CELL] = image + np.float32(abs(offset)) * (beside - image)
        image = out if last else out.T
    return image


def sample(cells: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return what `expand` would give at some pixel positions."""
    index = (np.array([y, x]) - CELL // 2) / CELL
    return ndimage.map_coordinates(cells, index, float, order=1, mode="grid-constant")


def distance_from(marked: np.ndarray) -> np.ndarray:
    """Return how many pixels each cell's centre is from the nearest marked cell."""
    if not marked.any():
        return np.full(marked.shape, np.inf, np.float32)
    return (CELL * ndimage.distance_transform_edt(~marked)).astype(np.float32)

"""Working through an image in pieces."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

Region = tuple[slice, slice]
_T = TypeVar("_T")
_R = TypeVar("_R")

TILE_SIZE = 1024


class LazyImage:
    """An image whose pixels are computed for each region that is asked for."""

    ndim = 2

    def __init__(
        self, shape: tuple[int, ...], compute: Callable[[Region], np.ndarray]
    ) -> None:
        self.shape = shape
        self._compute = compute

    def __getitem__(self, key: Any) -> np.ndarray:
        pair = isinstance(key, tuple) and len(key) == 2
        if pair and all(isinstance(part, slice) for part in key):
            return self._compute(key)
        return np.asarray(self)[key]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._compute((slice(None), slice(None))), dtype=dtype)


def split_into_tiles(shape: tuple[int, int], size: int = TILE_SIZE) -> list[Region]:
    """Return regions that cover an image once."""
    rows, columns = (
        [slice(start, min(start + size, length)) for start in range(0, length, size)]
        for length in shape
    )
    return [(row, column) for row in rows for column in columns]


def add_margin(
    region: Region, margin: int, shape: tuple[int, int]
) -> tuple[Region, Region]:
    """Return a region grown inside the image, and the original's place in it."""
    outer, inner = [], []
    for part, length in zip(region, shape, strict=True):
        start = max(part.start - margin, 0)
        outer.append(slice(start, min(part.stop + margin, length)))
        inner.append(slice(part.start - start, part.stop - start))
    return (outer[0], outer[1]), (inner[0], inner[1])


def map_in_threads(
    function: Callable[[_T], _R], items: Iterable[_T], threads: int
) -> list[_R]:
    """Apply a function to each item, keeping their order."""
    if threads == 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, items))

"""Cut an image into tiles, and work on them in threads."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise, product
from typing import NamedTuple, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from ...imaging.tiles import map_in_threads

# The layout depends on the image alone, so that threads cannot change a result.
TILE_SIDE = 1100
Result = TypeVar("Result")


class Tile(NamedTuple):
    """The pixels ``x0 <= x < x1``, ``y0 <= y < y1``."""

    x0: int
    x1: int
    y0: int
    y1: int

    @property
    def region(self) -> tuple[slice, slice]:
        """The tile as an index."""
        return slice(self.y0, self.y1), slice(self.x0, self.x1)

    @property
    def box(self) -> tuple[float, float, float, float]:
        """The outer edges of the tile's pixels."""
        return self.x0 - 0.5, self.x1 - 0.5, self.y0 - 0.5, self.y1 - 0.5

    def grown(self, margin: int, shape: tuple[int, int]) -> "Tile":
        """Return the tile with a margin, cut off at the image's edges."""
        return Tile(
            max(self.x0 - margin, 0),
            min(self.x1 + margin, shape[1]),
            max(self.y0 - margin, 0),
            min(self.y1 + margin, shape[0]),
        )

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Tell which positions lie in the tile; each lies in one tile at most."""
        left, right, bottom, top = self.box
        return (x >= left) & (x < right) & (y >= bottom) & (y < top)

    def depth(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return how far inside the tile positions are; negative outside."""
        left, right, bottom, top = self.box
        return np.minimum(
            np.minimum(x - left, right - x), np.minimum(y - bottom, top - y)
        )


def layout(shape: tuple[int, int], margin: int) -> list[Tile]:
    """Return equal tiles that cover the image, and are worth their margin."""
    side = max(TILE_SIDE, 4 * margin)
    rows, columns = (
        pairwise(np.linspace(0, n, -(-n // side) + 1).round().astype(int).tolist())
        for n in shape
    )
    return [Tile(*x, *y) for y, x in product(rows, columns)]


@cache
def _native_libraries() -> ThreadpoolController:
    return ThreadpoolController()


def map_tiles(
    work: Callable[[Tile], Result], tiles: Sequence[Tile], threads: int
) -> list[Result]:
    """Return the result for each tile, in order, using ``threads`` cores at most."""
    with _native_libraries().limit(limits=1, user_api="blas"):
        return map_in_threads(work, tiles, min(threads, len(tiles)))

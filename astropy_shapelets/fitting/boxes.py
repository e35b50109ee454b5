"""Rectangles of pixels, which may overlap each other or hang over an image's edge."""

import numpy as np

from ..imaging.tiles import Region


def square(corner: tuple[int, int], side: int) -> Region:
    """Return the square whose first pixel is ``(y, x)``. It may start below zero."""
    return slice(corner[0], corner[0] + side), slice(corner[1], corner[1] + side)


def earlier_overlaps(regions: list[Region]) -> list[np.ndarray]:
    """Return, for each region, the places in the list of earlier ones that it meets."""
    edges = np.array([[y.start, y.stop, x.start, x.stop] for y, x in regions])
    found = []
    for i, (y0, y1, x0, x1) in enumerate(edges):
        bottom, top, left, right = edges[:i].T
        meets = (bottom < y1) & (top > y0) & (left < x1) & (right > x0)
        found.append(np.flatnonzero(meets))
    return found


def block_sums(image: np.ndarray, side: int) -> np.ndarray:
    """Add up the whole blocks of an image."""
    ny, nx = (length // side for length in image.shape)
    return image[: ny * side, : nx * side].reshape(ny, side, nx, side).sum((1, 3))


def overlap(first: Region, second: Region) -> tuple[Region, Region] | None:
    """Return the index, in each of two regions, of the pixels that they share."""
    rows, columns = (
        slice(max(a.start, b.start), min(a.stop, b.stop))
        for a, b in zip(first, second, strict=True)
    )
    if rows.start >= rows.stop or columns.start >= columns.stop:
        return None
    return within((rows, columns), first), within((rows, columns), second)


def within(inner: Region, outer: Region) -> Region:
    """Return the index of a region in an array that holds a larger one."""
    (rows, columns), y, x = inner, outer[0].start, outer[1].start
    return (
        slice(rows.start - y, rows.stop - y),
        slice(columns.start - x, columns.stop - x),
    )


def union(regions: list[Region]) -> Region:
    """Return the smallest region that holds some others."""
    rows, columns = (
        slice(min(s.start for s in axis), max(s.stop for s in axis))
        for axis in zip(*regions, strict=True)
    )
    return rows, columns

"""Sums along all straight segments of an image, by doubling their length."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import as_strided

# Values are stored as integers, this many to a sigma, so that the sums are quick.
_STEPS_PER_SIGMA = 32
# Of each strip's many segments over the threshold, only the highest are looked at.
_MOST_PER_STRIP = 2000


def strong_segments(
    image: np.ndarray, lengths: tuple[int, ...], threshold: float
) -> np.ndarray:
    """Return rows of ``x0, y0, x1, y1, sum / sqrt(length)``, for sums far from zero.

    ``image`` has unit noise and no value beyond 4. ``lengths`` are powers of two, up
    to 256. Of segments that nearly coincide, the strongest is returned.
    """
    counts = np.rint(image * _STEPS_PER_SIGMA).astype(np.int16)
    found = [np.empty((0, 5))]
    for steep in (False, True):
        for flip in (1, -1):
            columns = (counts if steep else counts.T)[:, ::flip]
            for rows in _rising_segments(columns, lengths, threshold):
                if flip < 0:
                    rows[:, [1, 3]] = columns.shape[1] - 1 - rows[:, [1, 3]]
                found.append(rows[:, [1, 0, 3, 2, 4]] if steep else rows)
    return np.concatenate(found)


def _rising_segments(
    columns: np.ndarray, lengths: tuple[int, ...], threshold: float
) -> Iterator[np.ndarray]:
    """Yield the strong segments with slopes from 0 to 1, of an array ``[x, y]``."""
    longest, height = max(lengths), columns.shape[1]
    for left in range(0, len(columns), longest):
        strip = columns[left : left + longest]
        # sums[group, rise, y] is of the segment that starts at height y - longest.
        sums = np.zeros((longest, 1, height + 2 * longest), np.int16)
        sums[: len(strip), 0, longest:-longest] = strip
        while (length := 2 * sums.shape[1]) <= longest:
            sums = _double(sums)
            if length not in lengths:
                continue
            scale = _STEPS_PER_SIGMA * np.sqrt(length)
            size = np.abs(sums).ravel()
            index = np.flatnonzero(size > int(threshold * scale))
            index = index[np.argsort(-size[index], kind="stable")[:_MOST_PER_STRIP]]
            group, rise, y = np.unravel_index(index, sums.shape)
            cell = np.ravel_multi_index(
                (group, rise // 8, (y + rise // 2) // 4), sums.shape, mode="clip"
            )
            best = np.unique(cell, return_index=True)[1]
            x, y = left + group[best] * length, y[best] - longest
            strength = sums.ravel()[index[best]] / scale
            yield np.column_stack([x, y, x + length - 1, y + rise[best], strength])


def _double(sums: np.ndarray) -> np.ndarray:
    """Join each pair of neighbouring groups into segments twice as long."""
    groups, rises, height = sums.shape
    first, second = sums[::2], sums[1::2]
    joined = np.zeros((groups // 2, rises, 2, height), sums.dtype)
    # The second half starts where the first ends: one place higher for each rise.
    by_group, by_rise, by_y = second.strides
    span = height - rises
    raised = as_strided(
        second, (groups // 2, rises, span + 1), (by_group, by_rise + by_y, by_y)
    )
    for odd in (0, 1):
        np.add(
            first[..., :span],
            raised[..., odd : span + odd],
            out=joined[:, :, odd, :span],
        )
    return joined.reshape(groups // 2, 2 * rises, height)

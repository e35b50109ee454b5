"""Fast array operations on pixels."""

from math import ceil

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# Rows smoothed in one matrix product: fewer waste calls, and more multiply zeros.
_BLOCK = 16


def smoothstep(t: np.ndarray) -> np.ndarray:
    """Rise from 0 at ``t <= 0`` to 1 at ``t >= 1``, with two continuous derivatives."""
    t = np.clip(t, 0, 1)
    return t**3 * (10 + t * (6 * t - 15))


def smooth(image: np.ndarray, sigma: float, reach: float = 4) -> np.ndarray:
    """Convolve with a Gaussian of unit sum, taking zeros beyond the edges.

    The kernel ends at ``reach`` sigmas.
    """
    out = np.empty_like(image)
    smooth_columns(smooth_columns(image, sigma, reach).T, sigma, reach, out.T)
    return out


def smooth_columns(
    image: np.ndarray, sigma: float, reach: float = 4, out: np.ndarray | None = None
) -> np.ndarray:
    """Do the same along the first axis alone.

    Banded matrix products are several times faster than `scipy.ndimage` or an FFT.
    """
    half = ceil(reach * sigma)
    lag = np.arange(-half, _BLOCK + half) - np.arange(_BLOCK)[:, None]
    band = np.exp(-0.5 * (lag / sigma) ** 2) * (np.abs(lag) <= half)
    band = (band / band[0].sum()).astype(image.dtype)
    out = np.empty_like(image) if out is None else out
    for start in range(0, len(image), _BLOCK):
        rows = out[start : start + _BLOCK]
        skip = max(half - start, 0)
        part = image[start - half + skip : start + _BLOCK + half]
        np.matmul(band[: len(rows), skip : skip + len(part)], part, out=rows)
    return out


def grow(mask: np.ndarray, radius: int) -> np.ndarray:
    """Dilate a mask by a square of side ``2 radius + 1``."""
    mask = mask.copy()
    for view in (mask, mask.T):
        reached = 0
        while reached < radius:
            step = min(reached + 1, radius - reached)
            view[step:] |= view[:-step]
            view[:-step] |= view[step:]
            reached += step
    return mask


def nearest(position: np.ndarray) -> np.ndarray:
    """Return the index of the pixel that holds each position."""
    return np.floor(position + 0.5).astype(np.intp)


def stamps(image: np.ndarray, ix: np.ndarray, iy: np.ndarray, half: int) -> np.ndarray:
    """Copy square stamps centred on pixels at least ``half`` from every edge."""
    side = 2 * half + 1
    return sliding_window_view(image, (side, side))[iy - half, ix - half]

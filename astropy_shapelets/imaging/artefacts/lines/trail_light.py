"""A model of a faint, steady trail, so that it can be subtracted instead of masked.

A mask across an image costs every galaxy within a dozen pixels of it. The light of a
trail is one cross-section, whose height and place change slowly along it, and which the
trail's length gives far more precisely than any galaxy could show.
"""

from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre
from scipy import ndimage

from ...exposure import Exposure
from ...pixels import grow, smooth, smoothstep
from ...statistics import robust_sigma
from ...tiles import Tile
from ..overview import median_of_known
from ..reasons import Band

# In pixels: the length of the chunks in which the cross-section is averaged, the sky
# kept on each side, and the part of each end that is masked, as it is ill known.
_CHUNK, _SKY, _END = 32, 8, 16
# With fewer chunks the model is noisy, and a mask would cost little more than the ends.
_FEWEST_CHUNKS = 6
# In sigma. A brighter trail is masked, since 1% of it could matter.
_BRIGHTEST = 10.0
# Sources are found by this smoothing and threshold, and their masks grow this much.
_SOURCE_SIGMA, _SOURCE_THRESHOLD, _SOURCE_GROWTH = 1.5, 3.5, 3
# Flicker and photon noise make a trail rougher than its sides. It is masked if its
# scatter is larger by this factor, or the model misses it by this many sigma.
_ROUGHER, _MISFIT = 1.12, 0.15
# What changes in height by more than this factor is a flare or a spike, and is masked.
_STEADY = 2.0
# The highest degree of the polynomials that follow its height and its place.
_MAX_DEGREE = 5


class TrailLight(NamedTuple):
    """A trail's light in units of the typical noise; points are ``x + iy``.

    ``height`` and ``shift`` are given at each pixel along it from ``start``, and
    ``profile`` at each pixel across it. ``tile`` holds it all.
    """

    tile: Tile
    start: complex
    direction: complex
    profile: np.ndarray
    height: np.ndarray
    shift: np.ndarray

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the light on the grid of some columns and rows of the image."""
        of_x, of_y = (x - self.start) / self.direction, 1j * y / self.direction
        half = len(self.profile) // 2
        across = np.add.outer(of_y.imag, of_x.imag, dtype=np.float32)
        rows, columns = np.nonzero(np.abs(across) < half + np.abs(self.shift).max())
        along, steps = of_y.real[rows] + of_x.real[columns], np.arange(len(self.height))
        place = across[rows, columns] - np.interp(along, steps, self.shift)
        image = np.zeros(across.shape, np.float32)
        image[rows, columns] = np.interp(along, steps, self.height, 0, 0) * np.interp(
            place, np.arange(-half, half + 1), self.profile, 0, 0
        )
        return image


def fit_trail(
    exposure: Exposure, band: Band, noise: float
) -> tuple[TrailLight, list[Band]] | None:
    """Return a trail's light and masks for its ends; `None` if it must be masked."""
    start, end = complex(*band[:2]), complex(*band[2:4])
    direction, half = (end - start) / abs(end - start), ceil(band.radius) + _SKY
    whole, ends = Tile.whole(exposure.shape), []

    def settle(tip: complex, inward: complex) -> complex:
        """Run an end off the image if it is near the edge, and else mask it."""
        ahead = tip - inward * (half + _END)
        if not whole.holds(np.array(ahead.real), np.array(ahead.imag)):
            return ahead - inward * 4 * half
        inner = tip + inward * 2 * _END
        ends.append(Band(tip.real, tip.imag, inner.real, inner.imag, *band[4:]))
        return inner

    start, end = settle(start, direction), settle(end, -direction)
    length = int(((end - start) / direction).real)
    if length < _FEWEST_CHUNKS * _CHUNK:
        return None
    strip = _straighten(exposure, start, direction, length // _CHUNK, half) / noise
    model = _fit(strip, length)
    if model is None:
        return None
    x, y = (
        sorted(part(np.array([start, end])).astype(int)) for part in (np.real, np.imag)
    )
    tile = Tile(*x, *y).grown(2 * half, exposure.shape)
    return TrailLight(tile, start, direction, *model), ends


def _straighten(
    exposure: Exposure, start: complex, direction: complex, chunks: int, half: int
) -> np.ndarray:
    """Return the pixels as ``[chunk, along, across]``, NaN where there are none."""
    steps = np.arange(_CHUNK)[:, None] + 1j * np.arange(-half, half + 1)
    strip = np.full((chunks, *steps.shape), np.nan, np.float32)
    for number, chunk in enumerate(strip):
        points = start + direction * (steps + number * _CHUNK)
        x, y = points.real, points.imag
        box = Tile(*(int(f(axis)) for axis in (x, y) for f in (np.min, np.max)))
        box = box.grown(2, exposure.shape)
        if box.x0 < box.x1 and box.y0 < box.y1:
            data, _, bad = exposure.read(box.region)
            data[bad] = np.nan
            places = [y - box.y0, x - box.x0]
            chunk[:] = ndimage.map_coordinates(data, places, order=1, cval=np.nan)
    return strip


def _hide_sources(strip: np.ndarray) -> np.ndarray:
    """Return a strip that is NaN wherever it stands above its own run of chunks."""
    flat = strip.reshape(-1, strip.shape[2])
    smoothed = smooth(np.nan_to_num(flat), _SOURCE_SIGMA).reshape(strip.shape)
    smoothed[np.isnan(strip)] = np.nan
    usual = median_of_known(smoothed.swapaxes(1, 2))
    near = np.arange(len(strip))[:, None] + np.arange(-3, 4)
    usual = median_of_known(usual[near.clip(0, len(strip) - 1)].swapaxes(1, 2))
    excess = (smoothed - usual[:, None]).reshape(flat.shape)
    limit = _SOURCE_THRESHOLD * robust_sigma(excess[~np.isnan(excess)])
    return np.where(grow(excess > limit, _SOURCE_GROWTH), np.nan, flat).reshape(
        strip.shape
    )


def _fit(
    strip: np.ndarray, length: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Return the profile, heights and shifts, if they leave nothing that matters."""
    if np.isnan(strip).all():
        return None
    sky = _hide_sources(strip)
    weight = np.sum(~np.isnan(sky), axis=1)
    means = np.nansum(sky, axis=1) / weight.clip(min=1)
    across = np.arange(strip.shape[2]) - strip.shape[2] // 2
    beside = np.abs(across) > across[-1] - _SKY / 2
    (used,) = np.nonzero(weight.min(axis=1) >= _CHUNK / 8)
    visible = np.sum(~np.isnan(strip).any(axis=(1, 2)))
    if len(used) < max(_FEWEST_CHUNKS, visible / 2):
        return None
    means, weight, along = means[used], weight[used], (used + 0.5) * _CHUNK
    height, shift = Legendre([1.0]), Legendre([0.0])
    for _ in range(4):
        centred = [
            ndimage.shift(row, -offset, mode="nearest")
            for offset, row in zip(shift(along), means, strict=True)
        ]
        scale = height(along)[:, None]
        profile = np.sum(centred * weight * scale, 0) / np.sum(weight * scale**2, 0)
        profile -= profile[beside].mean()
        profile *= smoothstep((across[-1] - np.abs(across)) / _SKY)
        if not 0 < (peak := np.abs(profile).max()) < _BRIGHTEST:
            return None
        moved = np.interp(across - shift(along)[:, None], across, profile)
        terms = np.stack([moved, -np.gradient(moved, axis=1), np.ones_like(moved)], 1)
        inverse = np.linalg.pinv((terms * weight[:, None]) @ terms.swapaxes(1, 2))
        found = (inverse @ (terms @ (means * weight)[..., None]))[..., 0]
        # Interpolation shares each pixel's noise out, and leaves that of sums alone.
        error = np.sqrt(np.diagonal(inverse, axis1=1, axis2=2)).clip(min=1e-9)
        height = _follow(along, found[:, 0], error[:, 0], 0)
        offsets = shift(along) + (found[:, 1] / height(along).clip(min=0.2)).clip(-2, 2)
        shift = _follow(along, offsets, error[:, 1], 1)
    if height(along).max() > _STEADY * height(along).min():
        return None
    misses = np.abs(found[:, 0] - height(along)) - 2 * error[:, 0]
    if peak * np.quantile(misses, 0.8) > _MISFIT or _is_rough(strip, profile, beside):
        return None
    # Each of two linear interpolations has added 1/6 to the profile's variance.
    profile -= np.convolve(profile, [1, -2, 1], "same") / 6
    steps = np.arange(length + 1).clip(along[0] - _CHUNK / 2, along[-1] + _CHUNK / 2)
    return profile, height(steps), shift(steps)


def _follow(
    along: np.ndarray, values: np.ndarray, error: np.ndarray, least: int
) -> Legendre:
    """Return the lowest polynomial that the values call for."""
    degrees = range(least, min(_MAX_DEGREE, len(along) // 4) + 1)
    fits = [Legendre.fit(along, values, degree, w=1 / error) for degree in degrees]
    # Faint sources scatter the chunks more than the noise does.
    pulls = [(values - fit(along)) / error for fit in fits]
    scatter = max(robust_sigma(pulls[-1]), 1.0)
    costs = [
        np.square(pull / scatter).clip(max=9).sum() + 8 * k
        for k, pull in enumerate(pulls)
    ]
    return fits[int(np.argmin(costs))]


def _is_rough(strip: np.ndarray, profile: np.ndarray, beside: np.ndarray) -> bool:
    """Tell whether a trail changes more over a few pixels than the sky does."""
    flat = strip.reshape(-1, len(profile))
    change = flat[_SKY:] - flat[:-_SKY]
    on, off = (
        change[:, part]
        for part in (np.abs(profile) > 0.7 * np.abs(profile).max(), beside)
    )
    on, off = on[~np.isnan(on)], off[~np.isnan(off)]
    # The ratio is uncertain by about 1.5 over the root of the count.
    allowed = _ROUGHER + 3 / np.sqrt(len(on) + 1)
    return not (len(on) and len(off)) or robust_sigma(on) > allowed * robust_sigma(off)

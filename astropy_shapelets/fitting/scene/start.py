"""Find a scene's sources, listed or not, and make a first guess at each."""

from math import ceil, floor, log, pi, sqrt

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ...imaging.detection import detect
from ...imaging.exposure import Exposure
from ...imaging.pixels import nearest, smooth
from ...imaging.tiles import box_around
from .profile import HALF_LIGHT
from .state import Scene, Stamp

# In pixels: the smoothing that suits a faint source, as in `detect`.
_SMOOTHING = 1.65
#: In pixels: a source this near a peak sits on it.
ON_PEAK = 2 * _SMOOTHING
# A peak stands apart if it rises above its saddle with every higher peak nearby by this
# many sigmas, this share of its own height, and this share of theirs. The last is for
# images with so little noise that rounding makes peaks.
_RISE, _OWN_SHARE, _OTHER_SHARE = 3.5, 0.2, 1e-4
_NEARBY, _LINE_POINTS = 12, 33
# A peak is part of a listed source that it joins above this share of its height. A
# source that sits on a peak of its own has less claim to another.
_JOINED, _JOINED_TO_PEAK = 0.2, 0.5
# Below this share of a source's own height lie its outskirts, where it has least claim.
_OUTSKIRTS, _JOINED_OUTSIDE = 0.1, 0.75
# Gaussian sigmas, in pixels, among which a source's size is first sought.
_SCALES = 0.8 * 1.3 ** np.arange(18)
# A scale needs this S/N. Beyond a dip to this share of the best so far lies something
# else, on which the source sits.
_CLEAR, _DIP = 3.0, 0.85
#: In sigmas of a pixel: a smoothed height of four times the noise that is left.
BRIGHT = 0.7


class Peaks:
    """The smoothed scene, less its sky."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._left = np.where(scene.bad, 0, scene.data - scene.sky)
        cover = np.maximum(smooth(1.0 - scene.bad, _SMOOTHING), 0.2)
        self._image = smooth(self._left, _SMOOTHING) / cover

    def height(self, places: np.ndarray) -> np.ndarray:
        """Return the smoothed image at ``(x, y)`` on a last axis."""
        axes = np.moveaxis(places, -1, 0)[::-1]
        return ndimage.map_coordinates(self._image, axes, order=1, mode="nearest")

    def _saddle(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the lowest point on the straight line between two places."""
        steps = np.linspace(0, 1, _LINE_POINTS)[:, None]
        line = first[..., None, :] + steps * (second - first)[..., None, :]
        return self.height(line).min(-1)

    def separate(self) -> np.ndarray:
        """Return ``(x, y)`` of each peak that is more than a ripple on another."""
        scene = self._scene
        if min(scene.shape) < 8 or scene.n_good < 64:
            return np.empty((0, 2))
        error = np.sqrt(scene.variance)
        found = detect(Exposure(self._left, error=error))
        places = np.c_[found.x, found.y]
        if len(places) < 2:
            return places
        count = min(_NEARBY + 1, len(places))
        near = KDTree(places).query(places, count)[1][:, 1:]
        heights = self.height(places)
        saddle = self._saddle(places[:, None], places[near])
        rise = heights[:, None] - saddle.clip(0)
        pixel = ndimage.map_coordinates(error.clip(0, 10), places.T[::-1], order=0)
        noise = pixel * sqrt(scene.power / (4 * pi)) / _SMOOTHING
        least = np.maximum(_RISE * noise, _OWN_SHARE * heights)[:, None]
        ripple = ((saddle > 0) & (rise < least)) | (rise < _OTHER_SHARE * heights[near])
        return places[~np.any(ripple & (heights[near] > heights[:, None]), axis=1)]

    def owners(self, peaks: np.ndarray, listed: np.ndarray) -> np.ndarray:
        """Return the listed source whose light each peak is, or -1."""
        if not len(peaks) or not len(listed):
            return np.full(len(peaks), -1)
        count = min(_NEARBY, len(listed))
        distance, near = KDTree(listed).query(peaks, np.arange(count) + 1)
        saddle = self._saddle(peaks[:, None], listed[near])
        has_peak = KDTree(peaks).query(listed)[0] < ON_PEAK
        share = np.where(has_peak, _JOINED_TO_PEAK, _JOINED)[near]
        share[saddle < _OUTSKIRTS * self.height(listed)[near]] = _JOINED_OUTSIDE
        joined = (saddle > share * self.height(peaks)[:, None]) | (
            distance < _SMOOTHING
        )
        nearest_joined = np.take_along_axis(near, joined.argmax(1)[:, None], 1)[:, 0]
        return np.where(joined.any(1), nearest_joined, -1)


def first_guess(
    scene: Scene, x: float, y: float, height: float
) -> tuple[np.ndarray, float, float]:
    """Return a round profile for the light left at a place, its sigma and its S/N.

    ``height`` is that of the smoothed image there.
    """
    sign = -1 if height < -2 * BRIGHT * sqrt(scene.power) else 1
    for most in (5.0, 15.0, 80.0):
        scales = _SCALES[min(most, max(scene.shape) / 4 + 1) >= _SCALES]
        snrs, fluxes = _matched_filters(
            *_symmetric_light(scene, x, y, 3.5 * scales[-1], sign), scales
        )
        # The S/N alone would prefer any faint halo to the source that sits on it.
        merits = np.where(snrs > _CLEAR, snrs / np.sqrt(scales), 0)
        summit = np.maximum.accumulate(merits)
        merits[np.logical_or.accumulate(merits < _DIP * summit)] = 0
        best = int(np.argmax(merits))
        # A bright place with no curvature is the flat top of something larger.
        flat = not merits.any() and sign * height > 2 * BRIGHT * sqrt(scene.power)
        if not (flat or merits[-1]):
            break
    if not merits.any():
        best = int(np.argmin(np.abs(scales - max(1.3 * scene.optics.sigma, 1.5))))
    sigma, blur = float(scales[best]), scene.optics.sigma
    size = log(HALF_LIGHT * sqrt(max(sigma**2 - blur**2, sigma**2 / 4)))
    profile = [sign * fluxes[best], x, y, size, 0, 0, 0]
    if scene.optics.psf is None:
        profile.append(log(min(0.6 * sigma, 1.5)))
    return np.array(profile, float), sigma, float(snrs[best])


def _symmetric_light(
    scene: Scene, x: float, y: float, radius: float, sign: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weight and the weighted light in rings half a pixel wide.

    Each pixel counts as the lesser of itself and the one opposite, as in the SDSS
    deblender, which leaves out a neighbour on either side.
    """
    x, y = round(2 * x) / 2, round(2 * y) / 2
    along_y, along_x = (slice(ceil(c - radius), floor(c + radius) + 1) for c in (y, x))
    full = along_y, along_x
    region = box_around(x, y, radius, scene.shape)
    weights = Stamp(region, 1 / (scene.power * scene.variance[region])).on(full)
    light = Stamp(region, sign * scene.residual(region)).on(full)
    light[weights == 0] = np.inf
    light = np.where(weights > 0, np.minimum(light, light[::-1, ::-1]), 0)
    # The lesser of two values of noise is low by this much, and a lone one is not.
    light[(weights > 0) & (weights[::-1, ::-1] > 0)] += 1 / sqrt(pi)
    rows, columns = np.ogrid[full]
    rings = nearest(2 * np.hypot(columns - x, rows - y)).ravel()
    return np.bincount(rings, weights.ravel()), np.bincount(
        rings, (weights * light).ravel()
    )


def _matched_filters(
    weight: np.ndarray, signal: np.ndarray, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit Gaussians to rings, each with a level for the sky; return S/N and fluxes."""
    u = np.arange(len(weight)) / (2 * scales[:, None])
    inside, shapes = u < 3.5, np.exp(-0.5 * np.minimum(u, 9) ** 2)
    means = (inside * shapes) @ weight / (inside @ weight + 1e-30)
    filters = inside * (shapes - means[:, None])
    information = filters**2 @ weight + 1e-30
    peaks = filters @ signal / information
    return peaks * np.sqrt(information), peaks * 2 * pi * scales**2

"""Where a profile is fitted and drawn, and what keeps its parameters in check."""

from math import log, pi
from typing import NamedTuple

import numpy as np

from .canvas import Canvas
from .profile import (
    FLUX,
    INDEX_RANGE,
    SIZE,
    X,
    Y,
    blur_of,
    half_light_radius,
    profile_transforms,
    radius_at,
    radius_holding,
)
from .state import Member, Scene, Stamp

#: In sigmas of a pixel: the flux of a source whose neighbours have taken all of it.
LEAST_FLUX = 0.01
# A profile is fitted out to where it holds this share of its light, or sinks into the
# sky's patches; and wherever it is above this many sigmas of a pixel.
_FITTED, _CLEAR_LIGHT = 0.87, 0.3
# The window has at least this many of the first sigmas, and of half-light radii: the
# brighter a source, the further out it may show wings that its profile lacks.
_LEAST_SIGMAS, _RADII_PER_DECADE, _LEAST_RADII = 4.0, 1.7, (2.2, 5.0)
# A profile is drawn where this share is, and its PSF's wings down to this many sigmas.
_DRAWN, _FAINTEST = 0.99, 0.03
# In pixels: only a source whose first sigma is large is followed further than this.
_WIDEST = 120
# In pixels: a larger half-light radius, or a larger blur, is too smooth to alias.
_SMOOTH_RADIUS, _SMOOTH_BLUR = 3.0, 1.0
# The half-light radius stays under this many first sigmas, or this many for each unit
# of the first S/N: only a clear peak can be the cusp of something far wider.
_GROWTH, _GROWTH_PER_SNR = 4.0, 1 / 3
# In pixels: a point, for any PSF; and the least blur that pixels can sample.
_LEAST_SIZE, _LEAST_BLUR = 0.03, 0.4
# The shape of an axis ratio of 12.
_FLATTEST = 6.0
# The longest step in a log, a shape, or a position over the source's sigma.
_STRIDE = 0.7
#: So many degrees of freedom make a prior a Gaussian.
GAUSSIAN = 1e6


class Limits(NamedTuple):
    """A prior, bounds and the longest step, for each of some parameters.

    The prior is Student's t, with ``tails`` degrees of freedom. Its pull on a faint
    source is a Gaussian's, but it fades once the pixels clearly disagree.
    """

    mean: np.ndarray
    width: np.ndarray
    tails: np.ndarray
    low: np.ndarray
    high: np.ndarray
    stride: np.ndarray

    def cost(self, values: np.ndarray) -> float:
        """Return what the priors add to chi-squared."""
        squares = ((values - self.mean) / self.width) ** 2
        return float((self.tails + 1) @ np.log1p(squares / self.tails))

    def precision(self, values: np.ndarray) -> np.ndarray:
        """Return the inverse variances of Gaussians that pull as the priors do here."""
        spread = self.tails * self.width**2 + (values - self.mean) ** 2
        return (self.tails + 1) / spread


def profile_limits(member: Member) -> list[tuple[float, ...]]:
    """Return the fields of `Limits` for each parameter, as its first guess sets them.

    The priors are about as wide as faint galaxies are varied: round to a typical axis
    ratio of 0.5, and exponential to within a factor of 1.5 in the index.
    """
    start, scale = member.start, member.scale
    vague = 100 * (abs(member.profile[FLUX]) + 10 * scale)
    least = LEAST_FLUX if member.is_bright else -np.inf
    width, leash = max(scale / 3, 0.7), max(1.5 * scale, 2.5)
    return [
        (0, vague, GAUSSIAN, least, np.inf, np.inf),
        *((c, width, 10, c - leash, c + leash, _STRIDE * scale) for c in start[[X, Y]]),
        (start[SIZE], 0.5, 5, log(_LEAST_SIZE), log(largest_size(member)), _STRIDE),
        *[(0, 0.7, 3, -_FLATTEST, _FLATTEST, _STRIDE)] * 2,
        (0, 0.4, 3, *np.log(INDEX_RANGE), _STRIDE),
        (start[-1], 0.4, 3, log(_LEAST_BLUR), log(2 * scale), _STRIDE),
    ][: len(start)]


def largest_size(member: Member) -> float:
    """Return the largest half-light radius that a source and its window allow."""
    growth = max(_GROWTH, _GROWTH_PER_SNR * member.snr)
    return min(member.canvas.side / 3, growth * member.scale)


def choose_window(
    scene: Scene, profile: np.ndarray, scale: float, snr: float
) -> Canvas:
    """Return the stamp on which to fit a profile, given its first sigma and S/N."""
    faint = min(radius_holding(profile, _FITTED), radius_at(profile, scene.faintest))
    bright = min(radius_holding(profile, _DRAWN), radius_at(profile, _CLEAR_LIGHT))
    radii = np.clip(_RADII_PER_DECADE * np.log10(max(snr, 1)), *_LEAST_RADII)
    least = max(_LEAST_SIGMAS * scale, radii * radius_holding(profile, 0.5))
    reach = min(max(faint, bright, least), max(_WIDEST, 2 * _LEAST_SIGMAS * scale))
    return _canvas(scene, profile, reach)


def draw_light(scene: Scene, profile: np.ndarray, window: Canvas) -> Stamp:
    """Draw a profile out to where it no longer matters to its neighbours."""
    wings = scene.optics.wing_radius(_FAINTEST / max(abs(profile[FLUX]), 1))
    reach = min(radius_holding(profile, _DRAWN), max(_WIDEST, window.side))
    canvas = _canvas(scene, profile, max(reach, wings))
    canvas = canvas if canvas.side > window.side else window
    return Stamp(canvas.region, profile[FLUX] * draw_profile(canvas, profile, False)[0])


def draw_profile(canvas: Canvas, profile: np.ndarray, slopes: bool) -> np.ndarray:
    """Draw what `profile_transforms` returns."""
    factor = canvas.factor(profile[X], profile[Y])
    transforms = profile_transforms(profile, canvas.kx, canvas.ky, factor, slopes)
    return canvas.draw(transforms)


def _canvas(scene: Scene, profile: np.ndarray, reach: float) -> Canvas:
    smooth = half_light_radius(profile) > _SMOOTH_RADIUS
    band = pi if smooth or blur_of(profile) > _SMOOTH_BLUR else 2 * pi
    return scene.optics.canvas(profile[X], profile[Y], reach, band, scene.tile)

"""What the steps of a joint fit share: the pixels, and each source's part of them."""

from dataclasses import dataclass, field
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from ...imaging.exposure import Pixels
from ...imaging.tiles import Region, Tile
from ..boxes import overlap
from ..linear.design import Basis
from ..source import estimate_noise, noise_power
from .canvas import Canvas, Optics

#: The share of a real galaxy's light by which a smooth model of it is off, in a pixel.
#: Counted as noise, it keeps a bright core from outvoting the wings that hold the
#: flux, and keeps a faint source from following its neighbour's residuals.
MODEL_ERROR = 0.05


class Stamp(NamedTuple):
    """Some light, and the part of the image on which it lies."""

    region: Region
    image: np.ndarray

    def on(self, region: Region) -> np.ndarray:
        """Return the light in another region."""
        image = np.zeros([axis.stop - axis.start for axis in region])
        if shared := overlap(region, self.region):
            image[shared[0]] = self.image[shared[1]]
        return image


class Detail(NamedTuple):
    """The series that a source has beyond its profile, and the series' errors.

    Errors are held as ``scatter``, whose rows are independent 1-sigma changes.
    """

    basis: Basis
    vector: np.ndarray
    scatter: np.ndarray
    light: Stamp


class Seed(NamedTuple):
    """A source before it is fitted. ``row`` is its place in the catalogue, or -1.

    It was listed at ``place``, and is sought there and at ``start``, where the
    smoothed image has the given ``height``.
    """

    row: int
    place: np.ndarray
    start: np.ndarray
    height: float


@dataclass(eq=False)
class Member:
    """One source of a scene."""

    seed: Seed
    profile: np.ndarray
    #: The window on which it is fitted.
    canvas: Canvas
    #: The first guess, its observed Gaussian sigma and S/N, and whether there is
    #: clearly light at its place. These anchor the fit.
    start: np.ndarray
    scale: float
    snr: float
    is_bright: bool
    #: The profile as it is seen, and its 1-sigma changes as in `Detail`.
    light: Stamp
    scatter: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    detail: Detail | None = None
    #: The local sky, above that of the scene.
    pedestal: float = 0.0
    #: `MODEL_ERROR`, or less for a bright source that shows itself to be smoother.
    roughness: float = MODEL_ERROR
    #: The noise power that its neighbours' residuals add, on its own scale.
    clutter: float = 0.0
    is_settled: bool = False

    def all_light(self, region: Region) -> np.ndarray:
        """Return the profile and the detail in a region."""
        image = self.light.on(region)
        return image if self.detail is None else image + self.detail.light.on(region)


class Scene:
    """Part of an image in units of its typical noise, and the models drawn on it.

    Attributes
    ----------
    origin : tuple of int
        The ``(x, y)`` in the image of the scene's first pixel.
    data, sky, light : `~numpy.ndarray`
        The pixels, the smooth sky, and the sum of the sources.
    variance : `~numpy.ndarray`
        Of each pixel; infinite where it is bad.
    power : float
        The noise in smooth patterns, over what independent pixels would give.
    powers : dict
        The same in square blocks, by their side.
    sky_doubt : float or `None`
        The variance of the true sky about ``sky``; `None` if no sky is fitted.
    unsettled : bool
        Whether some sources are still first guesses, which leave out their wings.
    detailed : `~numpy.ndarray`
        Where some source has `Detail`.
    """

    def __init__(self, pixels: Pixels, optics: Optics, tile: Tile) -> None:
        self.tile, self.origin = tile, (tile.x0, tile.y0)
        if pixels.error is None:
            pixels = pixels._replace(error=estimate_noise(pixels))
        error = np.broadcast_to(np.asarray(pixels.error), pixels.bad.shape)
        self.bad, self.optics = pixels.bad, optics
        self.n_good = int(np.sum(~self.bad))
        self.unit = float(np.median(error[~self.bad])) if self.n_good else 1.0
        self.data = pixels.data / self.unit
        self.variance = np.where(self.bad, np.inf, (error / self.unit) ** 2)
        self.power = noise_power(pixels)
        self.powers = {1.0: self.power}
        self.sky, self.light = np.zeros((2, *self.shape))
        self.sky_doubt: float | None = None
        self.unsettled = True
        self.detailed = np.zeros(self.shape, bool)
        self._drawn: dict[Member, list[Stamp]] = {}

    @property
    def shape(self) -> tuple[int, ...]:
        """``(ny, nx)``."""
        return self.data.shape

    @property
    def faintest(self) -> float:
        """The surface brightness of the patches in the sky."""
        return float(np.sqrt(max(self.powers.values())) / 64)

    def power_for(self, light: np.ndarray) -> float:
        """Return the noise power on the scale of a source."""
        area = np.sum(np.abs(light)) ** 2 / (np.vdot(light, light) + 1e-100)
        sides, powers = np.log(list(self.powers.items())).T
        return float(np.exp(np.interp(np.log(area + 1) / 2, sides, powers)))

    def residual(self, region: Region) -> np.ndarray:
        """Return what the sky and the sources leave; zero where a pixel is bad."""
        left = self.data[region] - self.sky[region] - self.light[region]
        left[self.bad[region]] = 0
        return left

    def light_under(self, member: Member) -> float:
        """Return the mean light of the other sources, where one source is."""
        region = member.canvas.region
        own = np.abs(member.light.on(region)) + 1e-30
        others = self.light[region] - member.all_light(region)
        return float(np.average(others, weights=own))

    def update(self, member: Member) -> None:
        """Put a source's present light in place of what it had drawn before."""
        before = self._drawn.get(member, [])
        now = [member.light, *([member.detail.light] if member.detail else [])]
        for old, new in zip_longest(before, now):
            if old is not new:
                if old is not None:
                    self.light[old.region] -= old.image
                self.light[new.region] += new.image
        if member.detail is not None:
            self.detailed[member.detail.light.region] = True
        self._drawn[member] = now

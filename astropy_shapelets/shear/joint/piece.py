"""One exposure's part of a tile: deconvolved on its own pixels, then put on the grid.

Only the deconvolved image is interpolated. It is smooth however coarse the exposure's
pixels are, and its noise is known from the noise of those pixels.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...imaging.exposure import Exposure
from ...imaging.pixels import nearest, smooth
from ...imaging.regions import CellMap, Regions
from ...imaging.tiles import Region, Tile
from ...imaging.warps import Warp
from ...models.kernel.transfer import Transfer
from ..engine.band import Band
from ..engine.deconvolution import Deconvolution, Nodes
from ..engine.filtering import border, find_inverse_gain, mend
from ..engine.noise.coefficients import CoefficientNoise, power_spectrum
from ..engine.noise.image import ImageNoise
from ..engine.noise.level import NoiseLevel
from .cells import centres, distance_from, pool
from .plan import CELL, Plan
from .spectrum import Spectrum

# The warp is evaluated at every so many of the grid's pixels, and is linear between.
_STRIDE = 12
# A distortion that changes by less across a tile is taken as constant.
_STEADY = 2e-4


class Member(NamedTuple):
    """A prepared exposure, with the PSF and the noise of each of its regions.

    ``wrong`` marks where its PSF is not to be trusted. ``scale`` puts its pixels in the
    units of its ``band``. ``layer`` is the narrowest that it can give.
    """

    exposure: Exposure
    transfers: Sequence[Transfer]
    noises: Sequence[ImageNoise]
    regions: Regions
    wrong: CellMap | None
    warp: Warp
    scale: float
    band: int
    layer: int


@dataclass(frozen=True, eq=False)
class Piece:
    """One region of an exposure, on the ``window`` of the grid that holds it.

    ``image`` is its first layer, in its band's units. For each cell, ``distance`` is
    that to the nearest unusable one, ``inside`` tells whether the exposure reaches it,
    and ``sky`` is the variance of the exposure's pixels. ``spectra`` is the deconvolved
    noise at each of the ``nodes``, for a ``sky`` of 1.
    """

    number: int
    plan: Plan
    warp: Warp
    band: int
    first_layer: int
    window: Tile
    image: np.ndarray
    distance: np.ndarray
    inside: np.ndarray
    sky: np.ndarray
    nodes: Nodes
    spectra: np.ndarray
    inverse_gain: float
    source_noise: Callable[[], tuple[np.ndarray, np.ndarray]]
    noiseless: bool

    @property
    def mean_spectrum(self) -> np.ndarray:
        """The mean of ``spectra`` over the piece."""
        return self.nodes.weight @ self.spectra

    def layer(self, layer: int) -> np.ndarray:
        """Return the image in one of the layers."""
        extra = self.plan.width(layer) ** 2 - self.plan.width(self.first_layer) ** 2
        return smooth(self.image, np.sqrt(extra)) if extra else self.image

    def cells_within(self, outer: Tile) -> Region:
        """Return the index of the window in a map of a tile's cells."""
        rows, columns = (
            slice(s.start // CELL, s.stop // CELL) for s in self.window.within(outer)
        )
        return rows, columns

    def node_weights(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return each node's weight at some positions on the grid."""
        if self.nodes.per_side == 1:
            return np.ones((len(x), 1))
        pixels = self.warp.to_pixels(self.plan.to_frame(np.column_stack([x, y])))
        return self.nodes.interpolation(*pixels.T)


def cut_pieces(
    number: int, member: Member, plan: Plan, spectrum: Spectrum, outer: Tile
) -> Iterator[Piece]:
    """Yield the pieces of an exposure that lie in a tile and its margin."""
    low, high = (member.warp.bounds - plan.origin) / plan.step // CELL * CELL
    x0, y0 = np.maximum(low, outer[::2]).astype(int).tolist()
    x1, y1 = np.minimum(high + CELL, outer[1::2]).astype(int).tolist()
    if x1 <= x0 or y1 <= y0:
        return
    window = Tile(x0, x1, y0, y1)
    x, y = _pixel_positions(member.warp, plan, window)
    ny, nx = member.exposure.shape
    inside = pool((x > -0.5) & (x < nx - 0.5) & (y > -0.5) & (y < ny - 0.5), np.minimum)
    usable, middles = inside.copy(), (centres(x), centres(y))
    for area in (member.regions.doubtful, member.wrong):
        if area is not None and area.values.any():
            usable &= ~area.at(*middles)
    region = member.regions.numbers.at(*middles)
    for index in np.unique(region[usable]).tolist():
        own = usable & (region == index)
        cut = _Cut(member, index, plan, spectrum, middles[0][own], middles[1][own])
        yield cut.onto_grid(number, window, x, y, own, inside)


class _Cut:
    """The pixels of one region that lie around some positions, deconvolved."""

    def __init__(
        self,
        member: Member,
        region: int,
        plan: Plan,
        spectrum: Spectrum,
        x: np.ndarray,
        y: np.ndarray,
    ) -> None:
        self.member, self.plan, self.spectrum = member, plan, spectrum
        self.noise, shape = member.noises[region], member.exposure.shape
        tile = Tile(int(x.min()), int(x.max()) + 1, int(y.min()), int(y.max()) + 1)
        middle = np.reshape(tile.box, (2, 2)).mean(1)[None]
        (self.jacobian,) = _grid_jacobian(member.warp, plan, middle)
        self.zoom = np.sqrt(abs(np.linalg.det(self.jacobian)))
        self.band = Band(plan.width(member.layer) * self.zoom, plan.band.n_max)
        stretch = np.linalg.inv(self.jacobian) * self.zoom
        blur, (kx, ky) = plan.blur(member.layer), self.band.grid
        k = self.band.wavevectors(stretch) * self.zoom
        # Cubic B-splines blur by four boxes, which is undone beforehand.
        boxes = np.outer(*(np.sinc(axis / (2 * np.pi)) ** 4 for axis in (ky, kx)))
        target = np.exp(-np.square(blur * k).sum(0) / 2) / boxes
        transfer = _Distorted(member.transfers[region], self, blur, tile)
        self.filter = Deconvolution(transfer, self.band, tile.box, stretch, target)  # type: ignore[arg-type]
        self.outer = tile.grown(self.band.filter_half, shape)

    def onto_grid(
        self,
        number: int,
        window: Tile,
        x: np.ndarray,
        y: np.ndarray,
        usable: np.ndarray,
        inside: np.ndarray,
    ) -> Piece:
        """Interpolate to the window, whose pixels lie at ``x, y`` in the exposure."""
        member, noise, outer = self.member, self.noise, self.outer
        pixels = member.exposure.read(outer.region)
        fwhm = min(transfer.fwhm for transfer in member.transfers)
        data, holes = mend(pixels, noise, self.band, fwhm)
        frame = border(self.band)
        index = np.array([y - (outer.y0 - frame), x - (outer.x0 - frame)])
        values = self.filter.apply(data, outer.x0 - frame, outer.y0 - frame)
        self.filter.forget_spectrum()
        image = ndimage.map_coordinates(values, index, np.float32, prefilter=False)
        unit = noise.scale * member.scale
        image *= np.float32(unit * self.zoom**2)
        if holes is not None and holes.large.any():
            large = ndimage.map_coordinates(holes.large, index, order=0)
            usable = usable & ~pool(large, np.maximum)
        level = NoiseLevel(pixels, noise.scale)
        sky = _cell_variance(level, index - frame, usable) * noise.variance
        inverse_gain = find_inverse_gain(self.plan.gain, noise, level) * unit
        return Piece(
            number,
            self.plan,
            member.warp,
            member.band,
            member.layer,
            window,
            image,
            distance=distance_from(np.pad(~usable, 1, constant_values=True))[
                1:-1, 1:-1
            ],
            inside=inside,
            sky=sky,
            nodes=self.filter.nodes,
            spectra=self._spectra() * (unit * self.zoom) ** 2,
            inverse_gain=inverse_gain,
            source_noise=self._source_noise,
            noiseless=noise.noiseless,
        )

    def _spectra(self) -> np.ndarray:
        """Return the deconvolved noise at each node, on the grid's wavevectors."""
        kx, ky = self.band.grid
        # Times this Gaussian it is smooth and dies out, so it interpolates well.
        damping = np.exp(-np.square(self.band.beta * self.filter.k).sum(0) / 2)
        half = np.abs(self.filter.inverse) ** 2 * damping
        half *= power_spectrum(self.noise.acf, kx, ky)
        whole = np.concatenate([half[:, ::-1, :0:-1], half], axis=2)
        k = np.linalg.solve(self.jacobian.T, self.spectrum.k)
        index = k[::-1] / kx[1] + self.band.filter_half
        found = np.array([ndimage.map_coordinates(node, index) for node in whole])
        width = self.plan.width(self.member.layer)
        return found.clip(0) * np.exp(width**2 * self.spectrum.k2 / 2)

    def _source_noise(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the terms and the variance of Poisson noise, in the grid's units."""
        noise = CoefficientNoise(self.filter, self.spectrum.response, self.noise.acf)
        return self.zoom * noise.source_terms, self.zoom * noise.source_variance


class _Distorted:
    """A PSF that takes on the change of the distortion across a tile.

    The filter is made for the tile's middle. Elsewhere its Gaussian would come out
    slightly stretched on the sky, just as if the PSF were.
    """

    def __init__(self, transfer: Transfer, cut: _Cut, blur: float, tile: Tile) -> None:
        self._transfer, self._middle, self._blur = transfer, cut.jacobian, blur
        self._warp, self._plan = cut.member.warp, cut.plan
        corners = np.reshape(np.meshgrid(tile[:2], tile[2:]), (2, -1)).T
        change = _grid_jacobian(self._warp, self._plan, corners) - self._middle
        self._steady = np.abs(change).max() < _STEADY * cut.zoom
        self.is_constant = transfer.is_constant and self._steady

    def at(
        self, kx: np.ndarray, ky: np.ndarray, x: np.ndarray, y: np.ndarray
    ) -> np.ndarray:
        values = self._transfer.at(kx, ky, x, y)
        if self._steady:
            return values
        local = _grid_jacobian(self._warp, self._plan, np.column_stack([x, y]))
        change = local @ local.transpose(0, 2, 1) - self._middle @ self._middle.T
        k = np.array(np.meshgrid(kx, ky))
        exponent = np.tensordot(change, k * k[:, None], 2) * self._blur**2 / 2
        area = np.linalg.det(self._middle) / np.linalg.det(local)
        return values * np.exp(exponent) * area[:, None, None]


def _grid_jacobian(warp: Warp, plan: Plan, pixels: np.ndarray) -> np.ndarray:
    """Return ``d(pixel) / d(grid)`` at some of an exposure's pixels."""
    return warp.jacobian(warp.to_frame(pixels)) * plan.step


def _pixel_positions(warp: Warp, plan: Plan, window: Tile) -> np.ndarray:
    """Return the exposure's ``x`` and ``y`` at each pixel of a window of the grid."""
    knots = [np.arange(a, b + _STRIDE, _STRIDE) for a, b in (window[:2], window[2:])]
    places = plan.to_frame(np.reshape(np.meshgrid(*knots), (2, -1)).T)
    values = warp.to_pixels(places).T.reshape(2, len(knots[1]), len(knots[0]))
    share = np.arange(_STRIDE) / _STRIDE
    values = values[..., :-1, None] + np.diff(values)[..., None] * share
    values = values.reshape(2, len(knots[1]), 1, -1)[..., : window.x1 - window.x0]
    values = values[:, :-1] + np.diff(values, axis=1) * share[:, None]
    return values.reshape(2, -1, values.shape[-1])[:, : window.y1 - window.y0]


def _cell_variance(
    level: NoiseLevel, index: np.ndarray, usable: np.ndarray
) -> np.ndarray:
    """Return the sky's variance about each cell, from the pixels at ``index``."""
    if not isinstance(level.sky, np.ndarray):
        return np.full(usable.shape, level.sky, np.float32)
    rows, columns = (
        nearest(axis).clip(0, n - 1)
        for axis, n in zip(index, level.sky.shape, strict=True)
    )
    # Averaging the inverse passes over single noisy pixels, and bad ones.
    inverse = (1 / level.sky[rows, columns]).astype(np.float32)
    total, count = (
        ndimage.uniform_filter(pool(part, np.add), 3)
        for part in (inverse, (inverse > 0).astype(np.float32))
    )
    known = (count > 0.1) & (total > 0)
    return np.divide(count, total, out=np.full_like(total, level.least), where=known)

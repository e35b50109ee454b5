"""Stripes along rows, along columns or, in a resampled image, at any angle."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..statistics import robust_sigma
from ..tiles import Tile
from .offsets import BLOCK, Offsets, fit_offsets
from .overview import BIN, Overview
from .patch import Patch

# In sigma. Pixels count for no more than this, so that a hit cannot draw a stripe.
_CLIP = 5.0
# Strong stripes hide sources and pass for them, so the fit is repeated on what is left.
_ROUNDS = 3
# In bins: the side of the part in which slanting stripes are sought, and the least.
_SEARCH_SIDE, _LEAST_SIDE = 512, 48
# Slanting stripes put this many times the usual power in their direction, and make the
# scatter of most lines' means this many times larger, which one trail does not.
_LEAST_POWER, _LEAST_SCATTER = 2.5, 1.4


class Direction(NamedTuple):
    """Lines of constant ``y - slope x``; if ``steep``, with x and y exchanged."""

    steep: bool
    slope: float = 0.0

    def shift(self, along: np.ndarray) -> np.ndarray:
        """Return by how many whole pixels a line has risen at each place along it."""
        return np.rint(self.slope * along).astype(np.intp)


#: Along rows and along columns.
AXES = (Direction(False), Direction(True))


class Stripes(NamedTuple):
    """The offsets in one tile along one direction, in units of the typical noise."""

    tile: Tile
    direction: Direction
    offsets: Offsets
    rms: float

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the offsets on the grid of some columns and rows of the image."""
        along, across = x - self.tile.x0, y - self.tile.y0
        if self.direction.steep:
            along, across = across, along
        values, run = self.offsets
        runs = run.take(along // BLOCK, mode="clip")
        if self.direction.slope:
            top = self.direction.shift(np.array([0, BLOCK * len(run) - 1])).max()
            line = across[:, None] + top - self.direction.shift(along)
            image = values[line.clip(0, len(values) - 1), runs]
        else:
            image = values.take(across, axis=0, mode="clip").take(runs, axis=1)
        return image.T if self.direction.steep else image


def remove_stripes(patch: Patch, directions: Sequence[Direction]) -> list[Stripes]:
    """Subtract the stripes from a patch in place, and return them."""
    found: list[Stripes] = []
    tile, margin = patch.tile, patch.margin
    x = np.arange(tile.x0 - margin, tile.x1 + margin)
    y = np.arange(tile.y0 - margin, tile.y1 + margin)
    for _ in range(_ROUNDS):
        count, weight = len(found), _weigh_sky(patch)
        values = _weighted(patch, weight)
        for direction in directions:
            offsets = fit_offsets(*(_sum_lines(p, direction) for p in (values, weight)))
            if offsets is not None:
                stripes = Stripes(tile, direction, offsets, 0.0)
                image = np.where(patch.bad, 0, stripes.at(x, y))
                np.subtract(patch.data, image, out=patch.data)
                found.append(stripes._replace(rms=float(image[patch.inner].std())))
                values = _weighted(patch, weight)
        if len(found) == count:
            break
    return found


def _weigh_sky(patch: Patch) -> np.ndarray:
    """Return the inverse variance of the sky's pixels, in whole blocks."""
    ny, nx = patch.bad[patch.inner].shape
    sources = Overview.of(patch).sources().repeat(BIN, axis=1).repeat(BIN, axis=0)
    weight = np.zeros((ny + -ny % BLOCK, nx + -nx % BLOCK), np.float32)
    weight[:ny, :nx] = ~(sources[:ny, :nx] | patch.bad[patch.inner])
    if patch.error is not None:
        weight[:ny, :nx] /= patch.error[patch.inner] ** 2
    return weight


def _weighted(patch: Patch, weight: np.ndarray) -> np.ndarray:
    data, values = patch.data[patch.inner], np.zeros_like(weight)
    limit = _CLIP if patch.error is None else _CLIP * patch.error[patch.inner]
    np.clip(data, -limit, limit, out=values[: data.shape[0], : data.shape[1]])
    return np.multiply(values, weight, out=values)


def _sum_lines(image: np.ndarray, direction: Direction) -> np.ndarray:
    """Return the sums of an image as ``[line, block]``."""
    ones = np.ones(BLOCK, image.dtype)
    if direction.slope:
        image = image.T if direction.steep else image
        columns = np.arange(image.shape[1])
        shift = direction.shift(columns)
        skewed = np.zeros((len(image) + np.ptp(shift), len(columns)), image.dtype)
        skewed[np.arange(len(image))[:, None] + shift.max() - shift, columns] = image
        image = skewed
    elif direction.steep:
        return (ones @ image.reshape(-1, BLOCK, image.shape[1])).T
    return (image.reshape(-1, BLOCK) @ ones).reshape(len(image), -1)


def find_slant(overview: Overview) -> Direction | None:
    """Return the direction of the strongest stripes that follow neither axis."""
    middle = tuple(
        slice(max(n - _SEARCH_SIDE, 0) // 2, (n + _SEARCH_SIDE) // 2)
        for n in overview.value.shape
    )
    part = Overview(overview.value[middle], overview.weight[middle])
    if min(part.value.shape) < _LEAST_SIDE:
        return None
    sky = (part.weight > 0) & ~part.sources()
    image = part.value * np.sqrt(part.weight) * sky
    angle, step = _strongest_angle(image)
    if angle is None:
        return None
    y, x = np.nonzero(sky)
    values = image[y, x] - image[y, x].mean()

    def project(angle: float) -> np.ndarray:
        across = y * np.cos(angle) - x * np.sin(angle)
        # Lines half a bin apart make the result a smooth function of the angle.
        line = (2 * (across - across.min())).astype(np.intp)
        count = np.bincount(line)
        return (np.bincount(line, values) / np.sqrt(count.clip(min=1)))[count > 0]

    for _ in range(3):
        trials = angle + step * np.linspace(-1, 1, 7)
        angle, step = max(trials, key=lambda a: np.square(project(a)).sum()), step / 3
    usual = np.median(
        [robust_sigma(project(angle + turn)) for turn in (-0.3, 0.2, 0.4)]
    )
    if robust_sigma(project(angle)) < _LEAST_SCATTER * usual:
        return None
    slope = float(np.tan(angle))
    return Direction(False, slope) if abs(slope) <= 1 else Direction(True, 1 / slope)


def _strongest_angle(image: np.ndarray) -> tuple[float | None, float]:
    """Return the angle of any stripes that the power spectrum shows, and its error."""
    power = np.abs(fft.rfft2(image)) ** 2
    ky = fft.fftfreq(image.shape[0]).astype(np.float32)[:, None]
    kx = fft.rfftfreq(image.shape[1]).astype(np.float32)
    count = min(image.shape)
    ring = (count * np.hypot(kx, ky)).astype(np.intp).ravel()
    usual = np.bincount(ring, power.ravel()) / np.bincount(ring).clip(min=1)
    # The axes have been dealt with, and the lowest wavenumbers have no direction.
    weight = ((kx > 0) & (ky != 0)).ravel() & (ring > count // 16) & (usual[ring] > 0)
    sector = ((np.arctan2(ky, kx).ravel() / np.pi + 0.5) * count).astype(np.intp)[
        weight
    ]
    whitened = power.ravel()[weight] / usual[ring[weight]]
    # A sector with few modes is drawn towards the mean by some that are made up.
    mean = (np.bincount(sector, whitened, count) + 10) / (
        np.bincount(sector, None, count) + 10
    )
    step = np.pi / count
    return (mean.argmax() + 0.5) * step if mean.max() > _LEAST_POWER else None, step

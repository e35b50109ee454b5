"""From the pixels of one tile to the features of its peaks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from ...imaging.exposure import Frame, Pixels
from ...models.kernel.transfer import Transfer
from ..features import Features, Selection
from ..flags import ShearFlag
from .band import Band
from .deconvolution import Deconvolution
from .holes import Holes, clearance, fade
from .jet import Jet
from .noise.coefficients import CoefficientNoise
from .noise.image import ImageNoise
from .noise.level import NoiseLevel
from .peaks import find_candidates, project, refine
from .response import Response
from .tiles import Tile

# Peaks are sought this far past a tile's edge, and matched with the next tile's.
OVERLAP = 0.5
# A peak can stand this much higher than the pixel from which it is found.
_PEAK_OVER_PIXEL = 1.1
# Single precision serves while the brightest pixel is below this many sigma.
_SINGLE_PRECISION_RANGE = 1e5
_LEAST_ACF_SUM = 0.25
_BATCH = 1000


@dataclass(frozen=True)
class Setup:
    """What an estimator knows before it sees an image."""

    transfer: Transfer
    band: Band
    selection: Selection
    gain: float | None
    features: Callable[[Jet, np.ndarray, Selection], Any] = Features

    @cached_property
    def response(self) -> Response:
        """The response algebra."""
        return Response(self.band)

    @cached_property
    def constant_filter(self) -> Deconvolution:
        """The filter of every undistorted tile, if the PSF is constant."""
        return Deconvolution(self.transfer, self.band, (0, 1, 0, 1), np.eye(2))

    @cached_property
    def constant_white_noise(self) -> CoefficientNoise:
        """The noise terms of `constant_filter` for white noise."""
        return CoefficientNoise(self.constant_filter, self.response, np.ones((1, 1)))

    def prepare(
        self, tile: Tile, stretch: np.ndarray, acf: np.ndarray
    ) -> CoefficientNoise:
        """Return a tile's noise terms, which hold its filter; reused where possible."""
        if not (self.transfer.is_constant and np.array_equal(stretch, np.eye(2))):
            deconvolution = Deconvolution(self.transfer, self.band, tile.box, stretch)
            return CoefficientNoise(deconvolution, self.response, acf)
        if acf.size > 1:
            return CoefficientNoise(self.constant_filter, self.response, acf)
        return self.constant_white_noise

    @property
    def margin(self) -> int:
        """How far beyond a tile its peaks draw on pixels."""
        return self.band.filter_half + self.band.stamp_half + 2


class Peaks(NamedTuple):
    """Positions in the image, S/N and flags of a tile's peaks."""

    x: np.ndarray
    y: np.ndarray
    snr: np.ndarray
    flags: np.ndarray


class TileScan:
    """One tile of an image, deconvolved and searched for peaks."""

    def __init__(
        self,
        setup: Setup,
        frame: Frame,
        noise: ImageNoise,
        tile: Tile,
        stretch: np.ndarray,
    ) -> None:
        self._setup, self._noise, self._tile = setup, noise, tile
        self._image = Tile(0, frame.shape[1], 0, frame.shape[0])
        self._read = tile.grown(setup.margin, frame.shape)
        self._border = setup.band.stamp_half + 4
        self._origin = np.array([self._read.x0, self._read.y0]) - self._border
        self._terms = setup.prepare(tile, stretch, noise.acf)
        self._filter = self._terms.deconvolution

        pixels = frame.read(self._read.region)
        self._level = NoiseLevel(pixels, noise.scale)
        data, self._holes = self._repaired(pixels)
        self._filtered = self._filter.apply(data, *self._origin)
        self.peaks, self._sky, self._coefficients = self._find_peaks()

    @property
    def inverse_gain(self) -> float:
        """A pixel's Poisson variance for unit light, in units of the noise's scale."""
        if self._setup.gain is not None:
            # The gain fixes the noise of a sum over many pixels. Resampling shares
            # that out between a pixel's variance and its correlations.
            shared = max(float(self._noise.acf.sum()), _LEAST_ACF_SUM)
            return 1 / (self._setup.gain * self._noise.scale * shared)
        return self._level.inverse_gain * self._noise.variance

    def flags(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return what edges and masks do to positions in the tile."""
        flags = np.zeros(len(x), np.int32)
        edge = self._image.depth(x, y) + 0.5 < clearance(self._setup.band)
        flags[edge] = ShearFlag.EDGE
        if self._holes is not None:
            x, y = x - self._origin[0], y - self._origin[1]
            flags[self._holes.near_large(x, y)] |= ShearFlag.MASKED
            filled = [len(holes) > 0 for holes in self._holes.near_small(x, y)]
            flags[np.array(filled, bool)] |= ShearFlag.FILLED
        return flags

    def features(self) -> Iterator[tuple[np.ndarray, Features]]:
        """Yield the indices and features of the usable peaks, in batches."""
        (usable,) = np.nonzero((self.peaks.flags & ~ShearFlag.FILLED) == 0)
        for start in range(0, len(usable), _BATCH):
            rows = usable[start : start + _BATCH]
            nodes = self._filter.nodes.interpolation(
                self.peaks.x[rows], self.peaks.y[rows]
            )
            nodes *= self._sky[rows, None]
            variables = self._setup.response.variables(
                self._coefficients[rows], self._noise_terms(rows, nodes)
            )
            sigma = np.sqrt(np.abs(nodes @ self._terms.variances)).T
            yield rows, self._setup.features(variables, sigma, self._setup.selection)

    def _repaired(self, pixels: Pixels) -> tuple[np.ndarray, Holes | None]:
        """Return the pixels in units of the noise, mended and padded for the FFT."""
        band, border = self._setup.band, self._border
        padding = max(2 * border, band.filter_half)
        shape = [
            fft.next_fast_len(max(n + padding, 2 * band.filter_half + 1), real=True)
            for n in pixels.data.shape
        ]
        brightest = max(pixels.data.max(), -pixels.data.min()) / self._noise.scale
        single = brightest < _SINGLE_PRECISION_RANGE * np.sqrt(self._noise.variance)
        data = np.zeros(shape, np.float32 if single else float)
        inside = tuple(slice(border, border + n) for n in pixels.data.shape)
        np.multiply(pixels.data, 1 / self._noise.scale, out=data[inside])
        holes = None
        if pixels.bad.any():
            bad = np.zeros(shape, bool)
            bad[inside] = pixels.bad
            holes = Holes(bad, band, self._setup.transfer.fwhm)
            holes.repair(data)
        ramp = fade(np.arange(1, ceil(2 * band.beta)), band).astype(data.dtype)[:, None]
        for view in (data[inside], data[inside].T):
            view[: len(ramp)] *= ramp[: len(view)]
            view[::-1][: len(ramp)] *= ramp[: len(view)]
        return data, holes

    def _find_peaks(self) -> tuple[Peaks, np.ndarray, np.ndarray]:
        """Return the peaks above the S/N floor, the sky variance and coefficients."""
        band, floor = self._setup.band, self._setup.selection.snr_min
        least = (
            self._terms.variances[:, 0].min() * self._level.least * self._noise.variance
        )
        x, y, height = find_candidates(
            self._filtered, self._filter, floor * np.sqrt(least) / _PEAK_OVER_PIXEL
        )
        keep = self._tile.depth(x + self._origin[0], y + self._origin[1]) > -2 - OVERLAP
        if isinstance(self._level.sky, np.ndarray):
            keep &= height * _PEAK_OVER_PIXEL > 0.9 * floor * self._noise_at(x, y)[1]
        x, y = refine(self._filtered, self._filter, x[keep], y[keep])
        coefficients = project(self._filtered, self._filter, x, y, band.order)
        sky, sigma = self._noise_at(x, y)
        snr = coefficients[:, 0] / sigma
        x, y = x + self._origin[0], y + self._origin[1]
        keep = (snr > floor) & (self._tile.depth(x, y) > -OVERLAP)
        keep &= self._image.depth(x, y) > 0
        x, y = x[keep], y[keep]
        return Peaks(x, y, snr[keep], self.flags(x, y)), sky[keep], coefficients[keep]

    def _noise_at(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sky's variance and the noise of ``f_00`` in the padded array."""
        sky = self._level.at(x - self._border, y - self._border, self._setup.band.beta)
        sky = sky * self._noise.variance
        nodes = self._filter.nodes.interpolation(
            x + self._origin[0], y + self._origin[1]
        )
        return sky, np.sqrt(sky * np.abs(nodes @ self._terms.variances[:, 0]))

    def _noise_terms(self, rows: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        terms = np.tensordot(nodes, self._terms.terms, 1)
        if self._noise.noiseless:
            return np.zeros_like(terms)
        if self.inverse_gain:
            light = self._coefficients[rows] * self.inverse_gain
            terms += np.tensordot(light, self._terms.source_terms, 1)
        filled = self.peaks.flags[rows] == ShearFlag.FILLED
        if self._holes is not None and filled.any():
            rows = rows[filled]
            x, y = (
                self.peaks.x[rows] - self._origin[0],
                self.peaks.y[rows] - self._origin[1],
            )
            extra = self._holes.extra_covariance(
                x, y, self._holes.near_small(x, y), self._terms
            )
            extra *= self._sky[rows, None, None]
            terms[filled] += self._setup.response.noise_terms(extra)
        return terms

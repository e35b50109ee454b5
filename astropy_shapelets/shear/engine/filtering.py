"""The first step: mend a tile's pixels, and divide the PSF out of them."""

from dataclasses import dataclass
from math import ceil, sqrt

import numpy as np
from scipy import fft

from ...imaging.exposure import Exposure, Pixels
from ...imaging.tiles import Tile
from ..flags import ShearFlag
from .band import Band
from .holes import Holes, clearance, fade
from .noise.coefficients import CoefficientNoise
from .noise.image import ImageNoise
from .noise.level import NoiseLevel
from .projection import Projection, Sheet
from .response import Fluxes, Variables
from .setup import Setup

# Single precision serves while the brightest pixel is below this many sigma.
_SINGLE_PRECISION_RANGE = 1e5
# Noise is never so anticorrelated that a sum keeps less of its variance than this.
_LEAST_ACF_SUM = 0.25


@dataclass(frozen=True)
class FilteredTile:
    """A tile and its margin, deconvolved, with all that is known of its noise.

    It is `Deconvolved`. Positions are in the image's pixels, and values in units of
    ``noise.scale``.
    """

    setup: Setup
    tile: Tile
    image: Tile
    sheet: Sheet
    holes: Holes | None
    noise: ImageNoise
    level: NoiseLevel
    terms: CoefficientNoise
    n_bands: int = 1

    @property
    def snr_min(self) -> float:
        """The S/N below which no peak counts."""
        return self.setup.snr_min

    @property
    def noise_range(self) -> tuple[float, bool]:
        """The least noise of ``f_00``, and whether it is much higher elsewhere."""
        least = self.terms.height_variance.min() * self.level.least
        return sqrt(least * self.noise.variance), isinstance(self.level.sky, np.ndarray)

    @property
    def inverse_gain(self) -> float:
        """A pixel's Poisson variance for unit light, in units of the noise's scale."""
        return find_inverse_gain(self.setup.gain, self.noise, self.level)

    def in_array(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return positions in the pixels of the sheet."""
        return x - self.sheet.origin[0], y - self.sheet.origin[1]

    def flags(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return what edges and masks do to positions in the tile."""
        flags = np.zeros(len(x), np.int32)
        edge = self.image.depth(x, y) + 0.5 < clearance(self.setup.band)
        flags[edge] = ShearFlag.EDGE
        if self.holes is not None:
            x, y = self.in_array(x, y)
            flags[self.holes.near_large(x, y)] |= ShearFlag.MASKED
            filled = [len(holes) > 0 for holes in self.holes.near_small(x, y)]
            flags[np.array(filled, bool)] |= ShearFlag.FILLED
        return flags

    def noise_at(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of the sky's pixels, and the noise of ``f_00``."""
        x0, y0 = self.sheet.origin + border(self.setup.band)
        sky = self.level.at(x - x0, y - y0, self.setup.band.beta) * self.noise.variance
        nodes = self.terms.deconvolution.nodes.interpolation(x, y)
        return sky, np.sqrt(sky * np.abs(nodes @ self.terms.height_variance))

    def respond(self, peaks: Projection) -> tuple[Variables, Fluxes]:
        """Return the variables and the flux of some peaks, with their operators."""
        noise = self.terms
        nodes = noise.deconvolution.nodes.interpolation(peaks.x, peaks.y)
        nodes *= peaks.sky[:, None]
        variances = np.abs(nodes @ noise.variances).T
        terms, extra = self._noise_terms(peaks, nodes)
        variables, _ = noise.response.variables(
            peaks.coefficients, terms, np.sqrt(variances)
        )
        unit = self.setup.band.flux_per_height * self.noise.scale
        return variables, variables.own_flux(unit, variances[0] + extra)

    def _noise_terms(
        self, peaks: Projection, nodes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add up the noise of the sky, of the source's own light and of filled holes.

        Return its terms, and what the last two add to the variance of ``f_00``.
        """
        noise, variance = self.terms, np.zeros(len(nodes))
        terms = np.tensordot(nodes, noise.terms, 1)
        if self.noise.noiseless:
            return np.zeros_like(terms), variance
        if self.inverse_gain:
            light = peaks.coefficients * self.inverse_gain
            terms += np.tensordot(light, noise.source_terms, 1)
            variance += (light @ noise.source_variance).clip(0)
        filled = peaks.flags == ShearFlag.FILLED
        if self.holes is not None and filled.any():
            x, y = self.in_array(peaks.x[filled], peaks.y[filled])
            extra = self.holes.extra_covariance(x, y, noise)
            extra *= peaks.sky[filled, None, None]
            terms[filled] += noise.response.noise_terms(extra)
            variance[filled] += extra[:, 0, 0]
        return terms, variance


def find_inverse_gain(
    gain: float | None, noise: ImageNoise, level: NoiseLevel
) -> float:
    """Return a pixel's Poisson variance for unit light, from a gain or an error map."""
    if gain is None:
        return level.inverse_gain * noise.variance
    # The gain fixes the noise of a sum over many pixels. Resampling shares that out
    # between a pixel's variance and its correlations.
    return 1 / (gain * noise.scale * max(float(noise.acf.sum()), _LEAST_ACF_SUM))


def filter_tile(
    setup: Setup, exposure: Exposure, noise: ImageNoise, tile: Tile, stretch: np.ndarray
) -> FilteredTile:
    """Read and deconvolve a tile; ``stretch`` takes out its pixels' distortion."""
    outer = tile.grown(setup.margin, exposure.shape)
    origin = np.array([outer.x0, outer.y0]) - border(setup.band)
    pixels = exposure.read(outer.region)
    terms = setup.prepare(tile, stretch, noise.acf)
    data, holes = mend(pixels, noise, setup.band, setup.transfer.fwhm)
    made = terms.deconvolution
    sheet = Sheet(
        made.apply(data, *origin), origin, setup.band, made.conversion, stretch
    )
    image, level = Tile.whole(exposure.shape), NoiseLevel(pixels, noise.scale)
    return FilteredTile(setup, tile, image, sheet, holes, noise, level, terms)


def border(band: Band) -> int:
    """Return the zeros around the pixels that let a stamp be cut at their edge."""
    return band.stamp_half + 4


def mend(
    pixels: Pixels, noise: ImageNoise, band: Band, fwhm: float
) -> tuple[np.ndarray, Holes | None]:
    """Return the pixels in units of the noise, filled, faded and padded for the FFT."""
    frame = border(band)
    padding = max(2 * frame, band.filter_half)
    shape = [
        fft.next_fast_len(max(n + padding, 2 * band.filter_half + 1), real=True)
        for n in pixels.data.shape
    ]
    brightest = max(pixels.data.max(), -pixels.data.min()) / noise.scale
    single = brightest < _SINGLE_PRECISION_RANGE * np.sqrt(noise.variance)
    data = np.zeros(shape, np.float32 if single else float)
    inside = tuple(slice(frame, frame + n) for n in pixels.data.shape)
    np.multiply(pixels.data, 1 / noise.scale, out=data[inside])
    holes = None
    if pixels.bad.any():
        bad = np.zeros(shape, bool)
        bad[inside] = pixels.bad
        holes = Holes(bad, band, fwhm)
        holes.repair(data)
    ramp = fade(np.arange(1, ceil(2 * band.beta)), band).astype(data.dtype)[:, None]
    for view in (data[inside], data[inside].T):
        view[: len(ramp)] *= ramp[: len(view)]
        view[::-1][: len(ramp)] *= ramp[: len(view)]
    return data, holes

"""Add the pieces of a tile into one deconvolved image, and know its noise anywhere."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from math import ceil, sqrt
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...imaging.pixels import nearest, smoothstep
from ...imaging.tiles import Tile
from ..engine.projection import Projection, Sheet
from ..engine.response import Fluxes, Variables
from ..flags import ShearFlag
from .aperture import Aperture
from .cells import distance_from, expand, sample
from .outliers import find_outliers
from .piece import Piece
from .plan import CELL, Plan
from .spectrum import Spectrum
from .weights import coverage, layer_falloffs, weigh_fluxes, weigh_shapes

# In cells: an outlier's piece has no weight within the first distance, and all of it
# beyond the second.
_AROUND_OUTLIER = (1.5, 3.0)
# The PSF's change across a tile lowers the noise by no more than this anywhere.
_LEAST_NOISE = 0.85


def margin_for(plan: Plan) -> int:
    """Return how far beyond a tile its peaks draw on the grid, in whole cells."""
    widest = plan.blur(max(plan.n_layers - 1, plan.flux_layer))
    reach = max(plan.band.stamp_half, Aperture(plan).half) + 2 * plan.band.beta
    return CELL * ceil((reach + 4 * widest) / CELL + 2)


class _Share(NamedTuple):
    """A piece at the ``rows`` of some positions where it counts.

    ``sky`` holds its nodes' weights times the variance of its pixels.
    """

    piece: Piece
    rows: np.ndarray
    sky: np.ndarray
    layers: np.ndarray
    flux: np.ndarray


class Stack:
    """A tile of several exposures, which is `Deconvolved`.

    Attributes
    ----------
    outliers : list of int
        For each piece, the number of places in the tile where it was left out.
    """

    def __init__(
        self,
        pieces: Sequence[Piece],
        spectrum: Spectrum,
        tile: Tile,
        outer: Tile,
        reject: bool,
    ) -> None:
        plan = self._plan = pieces[0].plan
        self._pieces, self._spectrum, self._outer = pieces, spectrum, outer
        self.tile, self.image = tile, Tile.whole(plan.shape)
        self.snr_min, self.n_bands = plan.snr_min, len(plan.norms)
        covers = [coverage(piece, plan.n_layers - 1) for piece in pieces]
        self.outliers = [0] * len(pieces)
        kept: Sequence[np.ndarray | float] = [1.0] * len(pieces)
        if reject:
            kept = self._reject(covers)
        covers = [cover * share for cover, share in zip(covers, kept, strict=True)]
        self._weights, covered = weigh_shapes(pieces, covers, spectrum, outer)
        self._clearance = distance_from(~covered)
        values = self._blank()
        for piece, weights in zip(pieces, self._weights, strict=True):
            for layer, weight in enumerate(weights):
                if weight.any():
                    values[piece.window.within(outer)] += expand(weight) * piece.layer(
                        layer
                    )
        origin = np.array([outer.x0, outer.y0])
        self.sheet = Sheet(values, origin, plan.band, spectrum.conversion, np.eye(2))
        self._flux_weights = [np.zeros((1, 1))] * len(pieces)
        self._bands: list[np.ndarray] = []
        if plan.aperture is not None:
            self._add_bands(kept)

    def _blank(self) -> np.ndarray:
        x0, x1, y0, y1 = self._outer
        return np.zeros((y1 - y0, x1 - x0), np.float32)

    def _reject(self, covers: list[np.ndarray]) -> list[np.ndarray | float]:
        """Return the share of each piece's weight that its outliers leave it."""
        kept: list[np.ndarray | float] = [1.0] * len(covers)
        for band in range(self.n_bands):
            own = [n for n, piece in enumerate(self._pieces) if piece.band == band]
            if len({self._pieces[n].number for n in own}) < 2:
                continue
            pieces, parts = zip(
                *((self._pieces[n], covers[n]) for n in own), strict=True
            )
            found = find_outliers(pieces, parts, self._spectrum, self._outer)
            for n, piece, cells in zip(own, pieces, found, strict=True):
                start, stop = _AROUND_OUTLIER
                kept[n] = smoothstep(
                    (distance_from(cells) / CELL - start) / (stop - start)
                )
                if cells.any():
                    boxes = ndimage.find_objects(ndimage.label(kept[n] == 0)[0])
                    y, x = CELL * np.array([[s.start for s in box] for box in boxes]).T
                    inside = self.tile.holds(x + piece.window.x0, y + piece.window.y0)
                    self.outliers[n] = int(inside.sum())
        return kept

    def _add_bands(self, kept: Sequence[np.ndarray | float]) -> None:
        pieces, layer = self._pieces, self._plan.flux_layer
        covers = [
            coverage(p, layer) * share for p, share in zip(pieces, kept, strict=True)
        ]
        self._flux_weights, covered = weigh_fluxes(
            pieces, covers, self._spectrum, self._outer
        )
        self._flux_clearance = [distance_from(~band) for band in covered]
        self._bands = [self._blank() for _ in covered]
        for piece, weight in zip(pieces, self._flux_weights, strict=True):
            if weight.any():
                place = piece.window.within(self._outer)
                self._bands[piece.band][place] += expand(weight) * piece.layer(layer)

    @cached_property
    def noise_range(self) -> tuple[float, bool]:
        """The least noise of ``f_00``, and that it is higher elsewhere."""
        variance = np.zeros(self._clearance.shape)
        for piece, weights in zip(self._pieces, self._weights, strict=True):
            noise = np.tensordot(piece.nodes.weight, self._height_noise(piece), 1)
            square = (weights * np.tensordot(noise, weights, 1)).sum(0)
            variance[piece.cells_within(self._outer)] += piece.sky * square
        least = variance.min(initial=np.inf, where=self._clearance > 0)
        return _LEAST_NOISE * sqrt(least), True

    def _height_noise(self, piece: Piece) -> np.ndarray:
        """Return the covariance of ``f_00`` between layers, at each of its nodes."""
        falloffs = layer_falloffs(piece, self._spectrum)
        power = piece.spectra * self._spectrum.variances[:, 0]
        return (falloffs * power[:, None]) @ falloffs.T

    def _cell(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return nearest(y - self._outer.y0) // CELL, nearest(x - self._outer.x0) // CELL

    def _shares(self, x: np.ndarray, y: np.ndarray) -> Iterator[_Share]:
        for piece, weights, flux in zip(
            self._pieces, self._weights, self._flux_weights, strict=True
        ):
            (rows,) = np.nonzero(piece.window.holds(x, y))
            u, v = x[rows] - piece.window.x0, y[rows] - piece.window.y0
            sky = piece.sky[nearest(v) // CELL, nearest(u) // CELL]
            layers = np.column_stack([sample(weight, u, v) for weight in weights])
            nodes = piece.node_weights(x[rows], y[rows]) * sky[:, None]
            yield _Share(piece, rows, nodes, layers, sample(flux, u, v))

    def flags(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Flag the positions that are too near a place which no exposure covers."""
        band, cell = self._plan.band, self._cell(x, y)
        reach = band.turning_point * band.gamma + CELL / 2
        lost = self._clearance[cell] < reach
        if not lost.any():
            return np.zeros(len(x), np.int32)
        # The reach of a piece's own edge is under that of the tile's margin.
        edge = self._from_outside[cell] < margin_for(self._plan) / 2 + reach
        return np.int32(lost * np.where(edge, ShearFlag.EDGE, ShearFlag.MASKED))  # type: ignore[return-value]

    @cached_property
    def _from_outside(self) -> np.ndarray:
        inside = np.zeros(self._clearance.shape, bool)
        for piece in self._pieces:
            inside[piece.cells_within(self._outer)] |= piece.inside
        return distance_from(~inside)

    def noise_at(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of ``f_00``, and its root; infinite where uncovered."""
        variance = np.zeros(len(x))
        for piece, rows, sky, layers, _ in self._shares(x, y):
            noise = np.tensordot(sky, self._height_noise(piece), 1)
            variance[rows] += np.einsum("pl,plm,pm->p", layers, noise, layers)
        variance[variance <= 0] = np.inf
        return variance, np.sqrt(variance)

    def respond(self, peaks: Projection) -> tuple[Variables, Fluxes]:
        """Return the variables and the fluxes of some peaks, with their operators."""
        spectrum, norms, count = self._spectrum, self._plan.norms, len(peaks.x)
        # The noise of the sum; and by band, that of the fluxes and what the two share.
        power = np.zeros((count, len(spectrum.k2)))
        own, shared = np.zeros(
            (2, self.n_bands * bool(self._plan.aperture), *power.shape)
        )
        poisson, band_poisson = np.zeros(count), np.zeros((self.n_bands, count))
        for piece, rows, sky, layers, flux in self._shares(peaks.x, peaks.y):
            noise = (sky @ piece.spectra).clip(0)
            passed = layers @ layer_falloffs(piece, spectrum)
            power[rows] += passed**2 * noise
            if norms[piece.band]:
                poisson[rows] += (
                    layers.sum(1) ** 2 * piece.inverse_gain / norms[piece.band]
                )
            if len(own):
                noise *= flux[:, None]
                own[piece.band, rows] += flux[:, None] * noise
                shared[piece.band, rows] += passed * noise
                band_poisson[piece.band, rows] += flux**2 * piece.inverse_gain
        noisy = not all(piece.noiseless for piece in self._pieces)
        variances = (power @ spectrum.variances).T
        terms = np.tensordot(
            np.float32(power * noisy / variances[0, :, None]), spectrum.terms, 1
        )
        terms = terms * variances[0, :, None, None, None]
        extra = np.zeros(count)
        if noisy and poisson.any() and self._source_noise is not None:
            light = peaks.coefficients * poisson[:, None]
            terms += np.tensordot(light, self._source_noise[0], 1)
            extra = (light @ self._source_noise[1]).clip(0)
        variables, motion = spectrum.response.variables(
            peaks.coefficients, terms, np.sqrt(variances)
        )
        if not len(own):
            unit = self._plan.band.flux_per_height / norms[0]
            return variables, variables.own_flux(unit, variances[0] + extra)
        aperture, cell = Aperture(self._plan), self._cell(peaks.x, peaks.y)
        x, y = peaks.x - self._outer.x0, peaks.y - self._outer.y0
        bands = [
            aperture.measure(
                self._bands[n],
                x,
                y,
                spectrum,
                motion,
                own[n],
                shared[n] * noisy,
                band_poisson[n],
            ).only(self._flux_clearance[n][cell] > aperture.reach)
            for n in range(self.n_bands)
        ]
        return variables, Fluxes(*map(np.concatenate, zip(*bands, strict=True)))

    @cached_property
    def _source_noise(self) -> tuple[np.ndarray, np.ndarray] | None:
        """That of the piece with most weight, which stands for the others."""
        weights = [weight[0].sum() for weight in self._weights]
        piece = self._pieces[int(np.argmax(weights))]
        return None if piece.first_layer else piece.source_noise()

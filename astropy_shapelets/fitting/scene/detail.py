"""Fit shapelets to what a source's profile leaves, such as arms, bars and clumps."""

from math import exp, hypot, pi, sqrt

import numpy as np
from scipy.linalg import solve_triangular

from ...core.indexing import n_coefficients
from ..boxes import block_sums, square
from ..linear.design import Basis
from ..linear.solver import scatter_of
from .canvas import Canvas, basis_transforms
from .limits import draw_profile
from .profile import FLUX, SIZE, X, Y, blur_of, shear_of
from .state import MODEL_ERROR, Detail, Member, Scene, Stamp

# The orders that are tried in turn, for as long as each brings a gain.
_STAGES = (4, 9, 16)
# A series must lower chi-squared by this much, and by this much more for each term.
# Noise does that about once in a hundred sources.
_LEAST_GAIN, _GAIN_PER_TERM = 8.0, 2.0
# Each coefficient is expected within this share of a Gaussian's of the source's flux.
# That holds the terms which edges, masks and the PSF hide.
_PRIOR = 0.2
# A series that followed a bright core to better than this many times the source's
# roughness would ring through the wings, where its neighbours are.
_OWN_ERROR = 1.0
# Detail under this share of the peak is within the error of drawing.
_FINEST = 3e-4


def _basis(scene: Scene, member: Member) -> Basis:
    """Return a basis with the profile's place and shape, and no finer than the PSF."""
    profile = member.profile
    blur = blur_of(profile) or 0.7 * scene.optics.sigma
    size = 0.7 * exp(profile[SIZE])
    g1, g2 = shear_of(profile, 1.2 * blur)
    return Basis(_STAGES[-1], profile[X], profile[Y], hypot(size, blur), g1, g2)


def fit_detail(scene: Scene, member: Member) -> None:
    """Give a source the series, if any, that its share of the residuals calls for."""
    best, best_gain, widest = None, _LEAST_GAIN, _basis(scene, member)
    for n_max in _STAGES:
        basis = widest._replace(n_max=n_max)
        canvas = scene.optics.series_canvas(basis, scene.tile)
        system = _System(scene, member, basis, canvas)
        order, gain = system.best_order()
        if gain > best_gain:
            best, best_gain = (system, order), gain
        elif best or not system.has_more(n_max):
            break
        if order < n_max - 1 and not system.has_more(n_max):
            break
    if best is not None:
        member.detail = best[0].solve(best[1])


def _block_side(basis: Basis, side: int) -> int:
    """Return the largest blocks that tile a stamp and still resolve a basis."""
    shear = hypot(basis.g1, basis.g2)
    finest = (
        basis.beta * sqrt((1 - shear) / (1 + shear)) / (sqrt(2 * basis.n_max + 1) + 1)
    )
    return max(n for n in range(1, max(int(pi * finest), 1) + 1) if side % n == 0)


class _System:
    """The normal equations of a series, of which every lower order is a corner."""

    def __init__(
        self, scene: Scene, member: Member, basis: Basis, canvas: Canvas
    ) -> None:
        self.member, self.basis, self.canvas = member, basis, canvas
        region = canvas.region
        own = np.abs(member.light.on(region))
        others = np.abs(scene.light[region] - member.light.on(region))
        floor = _FINEST * own.max(initial=0)
        # Where sources overlap, each takes the residuals in proportion to its light.
        share = (own + floor + 1e-30) / (own + floor + 1e-30 + others)
        variance = scene.variance[region] + (MODEL_ERROR * others) ** 2 + floor**2
        variance += (_OWN_ERROR * member.roughness * own) ** 2
        weights = 1 / (scene.power * variance)
        left = share * (scene.residual(region) - member.pedestal)

        # A broad series is fitted to blocks of pixels, of which there are far fewer.
        step = _block_side(basis, canvas.side)
        self.coarse = coarse = canvas.coarse(step)
        whole = square(canvas.corner, canvas.side)
        total, signal, light = (
            block_sums(Stamp(region, image).on(whole), step)
            for image in (weights, weights * left, own)
        )
        self.weights = np.sqrt(total)
        self.target = (
            (signal / np.where(total > 0, self.weights, 1)).ravel().astype(np.float32)
        )
        self.core = ((light > 0.05 * light.max()) & (total > 0)).ravel()
        factor = coarse.factor(basis.x, basis.y)
        images = coarse.draw(basis_transforms(basis, coarse.kx, coarse.ky, factor))
        self.design = (images * self.weights.astype(images.dtype)).reshape(
            len(images), -1
        )
        expected = _PRIOR * abs(member.profile[FLUX]) / (2 * sqrt(pi) * basis.beta)
        self.gram = (self.design @ self.design.T).astype(float)
        # The second term covers the rounding of single precision.
        ridge = (expected + 1e-30) ** -2 + 1e-5 * self.gram.max()
        self.factor = np.linalg.cholesky(self.gram + ridge * np.eye(len(self.gram)))
        self.scores = solve_triangular(
            self.factor, self.design @ self.target, lower=True
        )

    def best_order(self) -> tuple[int, float]:
        """Return the order with the most gain beyond its price, and that gain."""
        ends = [n_coefficients(n) - 1 for n in range(self.basis.n_max + 1)]
        gains = np.cumsum(self.scores**2 - _GAIN_PER_TERM)[ends]
        return int(np.argmax(gains)), float(gains.max())

    def has_more(self, n_max: int) -> bool:
        """Tell whether the source's core holds more than noise and this series."""
        vector = solve_triangular(self.factor, self.scores, lower=True, trans="T")
        left = (self.target - vector.astype(np.float32) @ self.design)[self.core]
        return bool(left @ left > len(left) + 3 * sqrt(2 * len(left)))

    def solve(self, n_max: int) -> Detail:
        """Return the series of an order, with the errors that it adds to the profile's.

        The profile was fitted first, so the noise that it took is not counted again.
        """
        size = n_coefficients(n_max)
        inverse = solve_triangular(self.factor[:size, :size], np.eye(size), lower=True)
        vector, covariance = self.scores[:size] @ inverse, inverse.T @ inverse
        slopes = draw_profile(self.coarse, self.member.profile, True) * self.weights
        taken = self.member.scatter @ slopes.reshape(len(slopes), -1)
        shared = covariance @ (self.design[:size] @ taken.T.astype(np.float32))
        basis = self.basis._replace(n_max=n_max)
        light = Stamp(self.canvas.region, self.canvas.series(basis, vector))
        scatter = scatter_of(covariance - shared @ shared.T)
        return Detail(basis, vector, scatter, light)

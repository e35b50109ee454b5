"""Write a source's profile and detail as one shapelet series.

The series has the source's flux, centroid and second moments exactly. Its order is the
lowest at which, seen through the PSF, it differs from the source by less than the
noise. All is done on Hartley transforms, which are real and keep the basis's form.
"""

from functools import cache
from math import pi, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from ...core.basis import basis_1d
from ...core.indexing import indices, n_coefficients, to_square, to_vector
from ...core.moments import MOMENT_POWERS, moment_weights
from ...core.transforms import shear_jacobian
from ..linear.design import Basis
from .canvas import Optics, basis_transforms, series_transform
from .profile import FLUX, HALF_LIGHT, X, Y, half_light_radius, profile_transforms
from .state import Member

#: The highest order of a series that stands for a profile.
MAX_SERIES_ORDER = 40
# The highest orders that are tried in turn; a faint source needs only a small grid.
_CEILINGS = (8, 20, MAX_SERIES_ORDER)
# The series may add this much to chi-squared, which is about what noise puts into a
# profile; or differ by this share of the source.
_TOLERANCE, _FINEST = 8.0, 3e-3
# The ratio between trial scales, and the most steps from the first.
_RATIO, _MAX_STEPS = 1.2, 12
# In inverse half-light radii: a wavenumber so low that only the moments show.
_SMALL_K = 2e-3
# Which moments are of second order, and the most of them that may be given up.
_SECOND, _MOST_SHRINKAGE = np.sum(MOMENT_POWERS, axis=1) == 2, 0.85

_Projection = tuple[np.ndarray, float, np.ndarray]


class Series(NamedTuple):
    """A basis, coefficients, and rows of independent 1-sigma changes to those."""

    basis: Basis
    vector: np.ndarray
    scatter: np.ndarray


class Condenser:
    """The series of one source about the centre, and with the shape, of ``frame``."""

    def __init__(self, member: Member, frame: Basis, optics: Optics) -> None:
        self.member, self.frame, self.optics = member, frame, optics
        self.natural = half_light_radius(member.profile) / HALF_LIGHT
        if member.detail is not None:
            self.natural = max(self.natural, member.detail.basis.beta)
        self._from_round = shear_jacobian(-frame.g1, -frame.g2)
        self._moments = self._measure_moments(False)
        self._may_shrink = False
        self._projections: dict[tuple[float, int], _Projection] = {}

    @property
    def flux(self) -> float:
        """The source's flux."""
        return float(self._moments[0, 0])

    @property
    def centroid(self) -> np.ndarray:
        """The source's ``(x, y)``."""
        offset = self._moments[0, 1:3] / (self.flux or np.inf)
        return self.frame[1:3] + np.linalg.solve(self._from_round, offset)

    def about_centroid(self) -> "Condenser":
        """Move the frame to the centroid, unless noise has sent that off the source."""
        dx, dy = self.centroid - self.frame[1:3]
        if not np.hypot(dx, dy) < self.natural:
            return self
        return Condenser(self.member, self.frame.moved(dx, dy), self.optics)

    def lowest_order(self, snr: float, beta: float | None) -> Series:
        """Return the shortest series that will do for a source of this S/N."""
        allowed = max(_TOLERANCE / max(snr, 1) ** 2, _FINEST**2)
        scale = beta or self.natural
        least = self.member.detail.basis.n_max if self.member.detail else 0
        for ceiling in (c for c in _CEILINGS if c > 1.5 * least):
            scale, misfits = self._best_scale(scale, ceiling, allowed, beta is None)
            if misfits.min() < allowed:
                break
        else:
            # The wings are too wide for any series that also shows the core. They keep
            # their flux and shape, but are drawn in as far as helps the fit.
            self._may_shrink = True
            scale, misfits = self._best_scale(scale, ceiling, allowed, beta is None)
        good = misfits < max(allowed, 1.2 * misfits.min())
        return self._series(int(np.argmax(good)), scale, ceiling)

    def scale_for(self, n_max: int) -> float:
        """Return the scale at which a free series of an order fits the source best."""
        scales = self.natural * _RATIO ** np.arange(-4, 4.1, 0.5)
        power = [self._project(beta, n_max, False) for beta in scales]
        # Where the order is ample all scales fit, and the source's own is taken.
        distance = 1e-5 * np.log(scales / self.natural) ** 2
        left = [1 - np.sum(scores**2) / total for scores, total, _ in power]
        return float(scales[np.argmin(np.add(left, distance))])

    def _best_scale(
        self, start: float, ceiling: int, allowed: float, search: bool
    ) -> tuple[float, np.ndarray]:
        """Walk to the scale that needs the lowest order; return its misfits too."""
        misfits = cache(lambda step: self._misfits(start * _RATIO**step, ceiling))

        def rank(step: int) -> tuple[int, float]:
            good = misfits(step) < allowed
            order = int(np.argmax(good)) if good.any() else ceiling
            return order, misfits(step)[: order + 1].min()

        best = 0
        if search and rank(0)[0] > 2:
            direction = 1 if rank(1) < rank(0) else -1
            while abs(best) < _MAX_STEPS and rank(best + direction) < rank(best):
                best += direction
        return start * _RATIO**best, misfits(best)

    def _hartley(self, k: np.ndarray, errors: bool) -> np.ndarray:
        """Return the source's transform in the round frame, then any 1-sigma changes.

        The grid has the wavenumbers ``k``, which are symmetric, along both axes.
        """
        u, v = k[len(k) // 2 :, None], k
        (a, b), (c, d) = self._from_round.tolist()
        kx, ky = a * u + b * v, c * u + d * v
        profile, detail = self.member.profile, self.member.detail

        def phase(place: ArrayLike) -> np.ndarray:
            dx, dy = (self._from_round @ np.subtract(place, self.frame[1:3])).tolist()
            return np.exp(-1j * dx * u) * np.exp(-1j * dy * v)

        stack = profile_transforms(profile, kx, ky, phase(profile[[X, Y]]), errors)
        rows = [float(profile[FLUX]) * stack[:1]]
        if errors:
            rows.append(_combine(self.member.scatter, stack))
        if detail is not None:
            basis, moved = detail.basis, phase(detail.basis[1:3])
            rows[0] += series_transform(basis, detail.vector, kx, ky) * moved
            if errors:
                rows.append(
                    _combine(detail.scatter, basis_transforms(basis, kx, ky, moved))
                )
        half = np.concatenate(rows)
        # The source is real, so the other half of the plane follows from this one.
        other = (half.real + half.imag)[:, len(k) % 2 :][:, ::-1, ::-1]
        return np.concatenate([other, half.real - half.imag], axis=1)

    def _measure_moments(self, errors: bool) -> np.ndarray:
        """Return the `MOMENT_POWERS` from the transform's slopes at zero."""
        step = _SMALL_K / self.natural
        k = np.array([-step, 0, step])
        values = self._hartley(k, errors)
        slopes = np.array([[0, 1, 0], [-0.5, 0, 0.5], [-1, 2, -1]]) / step ** np.c_[:3]
        moments = slopes @ values @ slopes.T
        moments[:, 1, 1] *= -1
        return moments[:, *np.transpose(MOMENT_POWERS)]

    def _project(self, beta: float, ceiling: int, errors: bool) -> _Projection:
        """Expand in functions that are orthonormal as seen through the PSF.

        Returns their coefficients, the source's power, and the matrix from them to the
        basis along one axis.
        """
        t, widths, functions = _grid(ceiling)
        weights = widths * (self.optics.transmission(t / beta) + 1e-7)
        axes, triangle = np.linalg.qr(functions * weights[:, None])
        back = solve_triangular(triangle, np.eye(len(triangle)))
        seen = self._hartley((t / beta).astype(np.float32), errors)
        weighted = axes * weights[:, None]
        scores = to_vector(weighted.T @ seen @ weighted) / beta
        total = weights**2 @ seen[0].astype(float) ** 2 @ weights**2 / beta**2
        return scores, float(total) or 1.0, back

    def _misfits(self, beta: float, ceiling: int) -> np.ndarray:
        """Return the share of the power that each order misses; infinite below 2."""
        key = round(np.log(beta), 6), ceiling
        if key not in self._projections:
            self._projections[key] = self._project(beta, ceiling, False)
        scores, total, back = self._projections[key]
        rows, wanted = self._constraints(beta, ceiling, back, self._moments)
        ends = [n_coefficients(n) - 1 for n in range(2, ceiling + 1)]
        gram = np.cumsum(rows[:, :, None] * rows[:, None], 0)[ends]
        gap = wanted - np.cumsum(rows * scores.T, 0)[ends]
        if self._may_shrink:
            gap -= _shrinkage(gram, gap, wanted[0])[:, None] * wanted * _SECOND
        price = np.sum(gap * np.linalg.solve(gram, gap[..., None])[..., 0], 1)
        return np.r_[np.inf, np.inf, 1 + (price - np.cumsum(scores**2)[ends]) / total]

    def _constraints(
        self, beta: float, ceiling: int, back: np.ndarray, moments: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the moments of the orthonormal functions, and the wanted ones."""
        rows = to_vector(back.T @ _signed_moments(ceiling) @ back).T
        return rows, moments / beta ** (1 + np.sum(MOMENT_POWERS, axis=1))

    def _series(self, n_max: int, beta: float, ceiling: int) -> Series:
        scores, _, back = self._project(beta, ceiling, True)
        rows, wanted = self._constraints(
            beta, ceiling, back, self._measure_moments(True)
        )
        size = n_coefficients(n_max)
        scores, rows, back = (
            scores[:, :size],
            rows[:size],
            back[: n_max + 1, : n_max + 1],
        )
        if self._may_shrink:
            gap = wanted[:1] - scores[:1] @ rows
            wanted = wanted * (
                1 - _shrinkage((rows.T @ rows)[None], gap, wanted[0]) * _SECOND
            )
        scores = scores + (wanted - scores @ rows) @ np.linalg.pinv(rows, rtol=0)
        vectors = to_vector(back @ to_square(scores) @ back.T) * _signs(n_max)
        return Series(
            self.frame._replace(n_max=n_max, beta=beta), vectors[0], vectors[1:]
        )


def _combine(matrix: np.ndarray, stack: np.ndarray) -> np.ndarray:
    """Mix complex images with real weights, in the images' own precision."""
    parts = np.ascontiguousarray(stack).view(stack.real.dtype)
    return np.tensordot(matrix.astype(parts.dtype), parts, 1).view(stack.dtype)


def _shrinkage(gram: np.ndarray, gap: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the share of the second moments whose loss best closes a gap."""
    direction = wanted * _SECOND
    pull = np.linalg.solve(gram, direction)
    return np.clip(
        np.sum(pull * gap, 1) / (pull @ direction + 1e-300), 0, _MOST_SHRINKAGE
    )


def _signs(n_max: int) -> np.ndarray:
    """Return what the Hartley transform multiplies each basis function by."""
    return np.array([1, 1, -1, -1])[np.add(*indices(n_max)) % 4]


@cache
def _signed_moments(n_max: int) -> np.ndarray:
    weights = [moment_weights(n_max, *powers) for powers in MOMENT_POWERS]
    return to_square(np.array(weights) * _signs(n_max))


@cache
def _grid(n_max: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return wavenumbers times beta, the roots of their spacings, and the basis there.

    They are close enough to show light a third further out than the basis reaches, and
    go on sparsely beyond it to show a cusp that it misses.
    """
    edge = sqrt(2 * n_max + 1) + 2
    even = np.arange(0.5, 1.3 * edge**2 / pi) * pi / (1.3 * edge)
    half = np.r_[even, even[-1] * 1.3 ** np.arange(1, 7)]
    t = np.r_[-half[::-1], half]
    return t, np.sqrt(np.gradient(t)), sqrt(2 * pi) * basis_1d(t, n_max).T

"""What each basis function looks like in the pixels of an exposure."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import hypot, sqrt
from typing import NamedTuple, Self

import numpy as np

from ...core.basis import basis_1d, integrated_basis_1d
from ...core.convolution import convolution_tensor
from ...core.indexing import indices, n_coefficients, to_square
from ...core.transforms import distort, rotate, shear_jacobian
from ...models.kernel.multiscale import Component

# A piece of a design matrix takes 16 MB.
_CHUNK_ELEMENTS = 2**21
# Along each side; exact to degree 7, which is ample for a basis that pixels resolve.
_NODES_PER_PIXEL = 4


class Basis(NamedTuple):
    """An order, centre and scale, and the shear that makes the basis elliptical."""

    n_max: int
    x: float
    y: float
    beta: float
    g1: float = 0.0
    g2: float = 0.0

    def moved(self, dx: float, dy: float) -> "Basis":
        """Return the basis about another centre."""
        return self._replace(x=self.x + dx, y=self.y + dy)


def basis_reach(n_max: int, beta: float) -> float:
    """Return the distance beyond which the basis is under 1e-10 of its peak."""
    return beta * (sqrt(2 * n_max + 1) + 6)


@dataclass(frozen=True)
class Sampling:
    """Points on a detector, and what happens to the sky before it is read there.

    ``psf`` is empty for none. ``jacobian`` takes the model's coordinates to those of
    ``x`` and ``y``, keeping flux. ``pixel`` is the side of the square that each point
    averages over, or zero.
    """

    x: np.ndarray
    y: np.ndarray
    psf: tuple[Component, ...] = ()
    jacobian: np.ndarray | None = None
    pixel: float = 0.0

    def take(self, rows: np.ndarray) -> Self:
        """Keep some of the points."""
        return replace(self, x=self.x[rows], y=self.y[rows])

    def reach(self, basis: Basis) -> float:
        """Return the distance beyond which the convolved basis is negligible."""
        stretch = float(np.linalg.norm(self._distortion(basis), 2))
        blur = max((basis_reach(p.n_max, p.beta) for p in self.psf), default=0.0)
        return hypot(basis_reach(basis.n_max, basis.beta * stretch), blur) + self.pixel

    def chunks(self, basis: Basis) -> list[np.ndarray]:
        """Return the rows that the basis reaches, in pieces that fit in memory."""
        x, y = self._center(basis)
        distance = np.maximum(np.abs(self.x - x), np.abs(self.y - y))
        (rows,) = np.nonzero(distance < self.reach(basis))
        size = _CHUNK_ELEMENTS // n_coefficients(max(basis.n_max, 10))
        return [rows[start : start + size] for start in range(0, len(rows), size)]

    def design(self, basis: Basis, rows: np.ndarray) -> np.ndarray:
        """Return the convolved basis, indexed ``[coefficient, row]``."""
        x, y = self._center(basis)
        matrix = self._distortion(basis)
        if not np.array_equal(matrix, np.eye(2)):
            return self._distorted(basis, matrix, self.x[rows] - x, self.y[rows] - y)
        scales = basis.beta, basis.beta
        (columns, ix), (lines, iy) = (_used(*axis, rows) for axis in self._lattice)
        if len(columns) * len(lines) > 4 * len(rows):
            offsets = self.x[rows] - x, self.y[rows] - y
            return _at_points(*_factors(basis.n_max, scales, offsets, self))
        along_x, along_y = _factors(basis.n_max, scales, (columns - x, lines - y), self)
        n1, n2 = indices(basis.n_max)
        if not self.psf:
            return along_x[:, 0, ix][n1] * along_y[:, 0, iy][n2]
        grid = along_y[n2].mT @ along_x[n1]
        return grid.reshape(len(n1), -1).take(iy * len(columns) + ix, axis=1)

    def predict(self, basis: Basis, vector: np.ndarray) -> np.ndarray:
        """Return the convolved model at every point, for one vector or a stack."""
        values = np.zeros((*vector.shape[:-1], len(self.x)))
        for rows in self.chunks(basis):
            values[..., rows] = vector @ self.design(basis, rows)
        return values

    @cached_property
    def _lattice(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The distinct values of x and of y, and each point's place among them."""
        return [np.unique(axis, return_inverse=True) for axis in (self.x, self.y)]

    def _center(self, basis: Basis) -> np.ndarray:
        center = np.array([basis.x, basis.y])
        return center if self.jacobian is None else self.jacobian @ center

    def _distortion(self, basis: Basis) -> np.ndarray:
        shear = shear_jacobian(basis.g1, basis.g2)
        return shear if self.jacobian is None else self.jacobian @ shear

    def _distorted(
        self, basis: Basis, matrix: np.ndarray, dx: np.ndarray, dy: np.ndarray
    ) -> np.ndarray:
        """Work along the principal axes, where a distorted basis is separable again.

        Rotating the basis and the PSF raises no order, so this is exact.
        """
        axes, stretch, before = np.linalg.svd(matrix)
        if np.linalg.det(axes) < 0:
            axes, before = axes * [1, -1], before * [[1], [-1]]
        angle = np.arctan2(axes[1, 0], axes[0, 0])
        psf = tuple(
            Component(rotate(vector, -angle), beta) for vector, beta in self.psf
        )
        turned = replace(self, psf=psf, pixel=0.0)
        scales = tuple(basis.beta * stretch)
        nodes, weights = np.polynomial.legendre.leggauss(
            _NODES_PER_PIXEL if self.pixel else 1
        )
        nodes, weights = nodes * self.pixel / 2, weights / 2
        total = np.zeros((n_coefficients(basis.n_max), len(dx)))
        for i, j in np.ndindex(len(nodes), len(nodes)):
            offsets = tuple(axes.T @ [dx + nodes[i], dy + nodes[j]])
            factors = _factors(basis.n_max, scales, offsets, turned)
            total += weights[i] * weights[j] * _at_points(*factors)
        mixing = distort(np.eye(len(total)), basis.n_max, before)
        return mixing @ total / sqrt(stretch.prod())


def _used(
    values: np.ndarray, places: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Cut one axis of a lattice down to the span of some rows."""
    places = places[rows]
    first = places.min()
    return values[first : places.max() + 1], places - first


def _factors(
    n_max: int,
    scales: tuple[float, ...],
    offsets: tuple[np.ndarray, ...],
    sampling: Sampling,
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``X, Y``: function ``(n1, n2)`` is the sum of ``X[n1, k] Y[n2, k]``.

    Convolved, two expansions of orders n and m are exactly one of order n + m, whose
    scale is the quadrature sum of theirs.
    """
    axes = list(zip(offsets, scales, strict=True))
    if not sampling.psf:
        x, y = (_sampled(d, n_max, scale, sampling.pixel)[:, None] for d, scale in axes)
        return x, y
    along_x, along_y = [], []
    for part in sampling.psf:
        orders = n_max + part.n_max, n_max, part.n_max
        tensors = {
            alpha: convolution_tensor(
                orders, (hypot(alpha, part.beta), alpha, part.beta)
            )
            for alpha in set(scales)
        }
        x, y = (
            _sampled(d, orders[0], hypot(alpha, part.beta), sampling.pixel)
            for d, alpha in axes
        )
        along_x.append(np.tensordot(tensors[scales[0]], x, (0, 0)))
        with_psf = tensors[scales[1]] @ to_square(part.vector).T
        along_y.append(np.tensordot(with_psf, y, (0, 0)))
    return np.concatenate(along_x, 1), np.concatenate(along_y, 1)


def _sampled(offsets: np.ndarray, n_max: int, beta: float, pixel: float) -> np.ndarray:
    if not pixel:
        return basis_1d(offsets, n_max, beta)
    return integrated_basis_1d(offsets / pixel, n_max, beta / pixel) / sqrt(pixel)


def _at_points(along_x: np.ndarray, along_y: np.ndarray) -> np.ndarray:
    """Combine factors that were evaluated point by point, into vector order."""
    n_max = len(along_x) - 1
    return np.concatenate(
        [
            np.einsum("nkp,nkp->np", along_x[n::-1], along_y[: n + 1])
            for n in range(n_max + 1)
        ]
    )

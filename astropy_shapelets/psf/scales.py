"""Shapelet bases at several scales, used together as one."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.linalg import block_diag

from ..core.basis import basis_1d, fourier_basis_1d
from ..core.indexing import n_coefficients, resized, to_square
from ..core.moments import moment_weights
from ..core.operators import gradient_matrices


@dataclass(frozen=True)
class Scales:
    """The scale and the order of each component of a PSF.

    A coefficient vector holds the components' vectors one after another, on its last
    axis.
    """

    betas: tuple[float, ...]
    orders: tuple[int, ...]

    @cached_property
    def parts(self) -> list[slice]:
        """The place of each component in a vector."""
        ends = np.cumsum([0, *map(n_coefficients, self.orders)]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    @property
    def size(self) -> int:
        """The length of a vector."""
        return self.parts[-1].stop

    @cached_property
    def flux_weights(self) -> np.ndarray:
        """The flux of each basis function."""
        pairs = zip(self.betas, self.orders, strict=True)
        return np.concatenate([beta * moment_weights(n) for beta, n in pairs])

    @cached_property
    def raised(self) -> "Scales":
        """The same scales one order higher, which hold the first derivatives."""
        return Scales(self.betas, tuple(n + 1 for n in self.orders))

    @cached_property
    def gradients(self) -> np.ndarray:
        """Matrices from a vector to its x and y derivatives, which are `raised`."""
        blocks = [
            _unit_gradients(n) / beta
            for beta, n in zip(self.betas, self.orders, strict=True)
        ]
        return np.stack([block_diag(*along) for along in zip(*blocks, strict=True)])

    def squares(self, vectors: np.ndarray, n_max: int | None = None) -> np.ndarray:
        """Unpack vectors to ``[..., scale, n1, n2]``, padded to one order."""
        n_max = max(self.orders) if n_max is None else n_max
        padded = [resized(vectors[..., part], n_max) for part in self.parts]
        return to_square(np.stack(padded, axis=-2))

    def along(self, offsets: np.ndarray) -> list[np.ndarray]:
        """Return each scale's 1-D basis at ``[..., point]`` as ``[..., n, point]``."""
        return [
            np.ascontiguousarray(np.moveaxis(basis_1d(offsets, n, beta), 0, -2))
            for beta, n in zip(self.betas, self.orders, strict=True)
        ]

    def combine(
        self, vectors: np.ndarray, along_x: list[np.ndarray], along_y: list[np.ndarray]
    ) -> np.ndarray:
        """Sum 1-D bases, which may run to a higher order, into ``[..., y, x]``."""
        rows = [
            to_square(vectors[..., part]).mT @ basis[..., : n + 1, :]
            for part, n, basis in zip(self.parts, self.orders, along_x, strict=True)
        ]
        columns = [
            basis[..., : n + 1, :]
            for n, basis in zip(self.orders, along_y, strict=True)
        ]
        return np.concatenate(columns, -2).mT @ np.concatenate(rows, -2)

    def draw(self, vectors: np.ndarray, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        """Draw on the grids with offsets ``dx[..., x]`` and ``dy[..., y]``."""
        return self.combine(vectors, self.along(dx), self.along(dy))

    def fourier(
        self, vectors: np.ndarray, kx: np.ndarray, ky: np.ndarray
    ) -> np.ndarray:
        """Return the integral against ``exp(-i k x)``, indexed ``[..., ky, kx]``."""
        pairs = list(zip(self.betas, self.orders, strict=True))
        along_x, along_y = (
            [fourier_basis_1d(k, n, beta) for beta, n in pairs] for k in (kx, ky)
        )
        return self.combine(vectors, along_x, along_y)


@cache
def _unit_gradients(n_max: int) -> np.ndarray:
    matrices = [matrix.toarray() for matrix in gradient_matrices(n_max + 1)]
    return np.array(matrices)[..., : n_coefficients(n_max)]

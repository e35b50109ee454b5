"""The normal equations of a PSF's coefficients, star by star."""

from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ...core.indexing import indices, to_vector
from ..scales import Scales
from ..stars.stamps import Stamps

# The products of so many stars' bases fit a processor's cache.
_STARS_IN_CACHE = 12


class Equations(NamedTuple):
    """Each star's equations, with its own flux, centre and background solved out.

    A change ``d`` of its coefficients is best when ``matrix @ d = vector``. Its own
    values, with the centre's multiplied by the flux, then change by ``own_step -
    own_response @ d``. ``snr`` is its flux over the noise that the weights imply.
    """

    matrix: np.ndarray
    vector: np.ndarray
    own_step: np.ndarray
    own_response: np.ndarray
    snr: np.ndarray


class DrawnStars:
    """The current PSF, drawn with unit flux at each star's centre.

    Parameters
    ----------
    scales : Scales
        The basis.
    vectors : `~numpy.ndarray`
        The coefficients at each star.
    offsets : tuple of `~numpy.ndarray`
        From `Stamps.offsets`.
    """

    def __init__(
        self,
        scales: Scales,
        vectors: np.ndarray,
        offsets: tuple[np.ndarray, np.ndarray],
    ) -> None:
        self._scales = scales
        self._along = [scales.raised.raised.along(offset) for offset in offsets]
        self._slopes = vectors @ scales.gradients.mT
        self.images = scales.combine(vectors, *self._along)

    def equations(
        self,
        residuals: Stamps,
        flux: np.ndarray,
        noise: np.ndarray,
        sky: bool,
        matrix: np.ndarray | None = None,
    ) -> Equations:
        """Linearise the fit about the current model.

        Parameters
        ----------
        residuals : Stamps
            The data less the model.
        flux : `~numpy.ndarray`
            Each star's.
        noise : `~numpy.ndarray`
            Each star's true variance over the one that its weights imply.
        sky : bool
            Whether each stamp has a free background.
        matrix : `~numpy.ndarray`, optional
            An earlier step's, to save time. The iteration has the same end.
        """
        count, weight = len(flux), residuals.weight
        own = np.empty((count, 4 if sky else 3, *weight.shape[1:]))
        own[:, 0], own[:, 3:] = self.images, 1
        for axis in (0, 1):
            slope = -self._slopes[axis]
            own[:, 1 + axis] = self._scales.raised.combine(slope, *self._along)
        weighted = own * weight[:, None]
        flat = weighted.reshape(count, own.shape[1], -1)
        information = flat @ own.reshape(flat.shape).mT
        covariance = np.linalg.pinv(information, rtol=1e-12, hermitian=True)

        jitter = covariance[:, 1:3, 1:3] * (noise / flux**2)[:, None, None]
        target = residuals.data + self._blur(jitter * flux[:, None, None])
        own_step = covariance @ (flat @ target.reshape(count, -1, 1))
        cross = self._project(weighted)
        response = covariance @ cross
        vector = self._project((target * weight)[:, None]) - own_step.mT @ cross
        if matrix is None:
            matrix = np.empty((count, self._scales.size, self._scales.size))
            for start in range(0, count, _STARS_IN_CACHE):
                some = slice(start, start + _STARS_IN_CACHE)
                gram = self._gram(weight, some) - cross[some].mT @ response[some]
                matrix[some] = gram * np.square(flux[some, None, None])
        return Equations(
            matrix,
            vector[:, 0] * flux[:, None],
            own_step[..., 0],
            response * flux[:, None, None],
            flux * np.sqrt(information[:, 0, 0]),
        )

    def _blur(self, jitter: np.ndarray) -> np.ndarray:
        """Return the change from smoothing with each star's 2x2 covariance.

        Centring a star on its own noise sharpens it by just this much on average, which
        would make the PSF too small by the inverse square of the signal-to-noise ratio.
        """
        raised = self._scales.raised
        mixed = np.einsum("sab,bsk->ask", jitter / 2, self._slopes)
        vectors = (mixed @ raised.gradients.mT).sum(axis=0)
        return raised.raised.combine(vectors, *self._along)

    def _bases(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [
            (along_x[:, : n + 1], along_y[:, : n + 1])
            for n, along_x, along_y in zip(
                self._scales.orders, *self._along, strict=True
            )
        ]

    def _project(self, images: np.ndarray) -> np.ndarray:
        """Sum ``[star, image, y, x]`` against each basis function."""
        count, kinds, ny, nx = images.shape
        pieces = []
        for along_x, along_y in self._bases():
            half = (images.reshape(count, -1, nx) @ along_x.mT).reshape(
                count, kinds, ny, -1
            )
            pieces.append(to_vector((along_y[:, None] @ half).mT))
        return np.concatenate(pieces, axis=-1)

    def _gram(self, weight: np.ndarray, some: slice) -> np.ndarray:
        """Return the weighted products of all pairs of basis functions.

        Products of the 1-D functions are summed along x and then y, which is exact for
        any weights and far cheaper than forming the 2-D functions.
        """
        bases = [(along_x[some], along_y[some]) for along_x, along_y in self._bases()]
        scales, weight = self._scales, weight[some]
        count = len(weight)
        gram = np.empty((count, scales.size, scales.size))
        for s, t in combinations_with_replacement(range(len(bases)), 2):
            along_x, along_y = (
                (a[:, :, None] * b[:, None]).reshape(count, -1, a.shape[-1])
                for a, b in zip(bases[s], bases[t], strict=True)
            )
            sums = (along_x @ (along_y @ weight).mT).reshape(count, -1)
            block = sums.take(_places(scales.orders[s], scales.orders[t]), axis=1)
            gram[:, scales.parts[s], scales.parts[t]] = block
            gram[:, scales.parts[t], scales.parts[s]] = block.mT
        return gram


@cache
def _places(first: int, second: int) -> np.ndarray:
    """Return where each pair of 2-D functions is in the flattened sums of 1-D pairs."""
    (s1, s2), (t1, t2) = indices(first), indices(second)
    along_x, along_y = s1[:, None] * (second + 1) + t1, s2[:, None] * (second + 1) + t2
    return along_x * (first + 1) * (second + 1) + along_y

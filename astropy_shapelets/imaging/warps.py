"""One frame on the sky for several exposures, and the map from it to each of them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from astropy.wcs import WCS
from numpy.polynomial.legendre import legvander

from .._typing import WCSLike
from ..errors import InputError
from .tiles import Tile
from .wcs import sky_jacobian, sky_position

# A WCS is sampled at so many points to a side, and fitted at each degree in turn until
# it is matched to this many pixels, which would blur no PSF measurably.
_SAMPLES, _DEGREES, _ACCURACY = 21, (3, 5, 8), 0.002
# The polynomial holds this far past the edges, in half-widths, and is constant beyond.
_OVERHANG = 1.15
# In degrees. Farther from its centre, the frame's scale has changed by over 3%.
_WIDEST = 20.0
# Each step of an inversion gains the factor by which the distortion is small.
_INVERSION_STEPS = 10


def make_frame(wcs: WCSLike, shape: tuple[int, int]) -> WCS:
    """Return a WCS whose pixels are nearly an exposure's, but square everywhere.

    It is stereographic, the one projection that shears no part of the sky.
    """
    x, y = (np.array(shape[::-1]) - 1) / 2
    (jacobian,) = sky_jacobian(wcs, x, y)
    if not np.isfinite(jacobian).all():
        raise InputError("the WCS does not place the image's centre on the sky")
    left, scales, right = np.linalg.svd(jacobian)
    frame = WCS(naxis=2)
    frame.wcs.ctype = ["RA---STG", "DEC--STG"]
    frame.wcs.crval, frame.wcs.crpix = np.ravel(sky_position(wcs, x, y)), [x + 1, y + 1]
    frame.wcs.cd = np.diag([-1, 1]) @ left @ right * np.sqrt(scales.prod()) / 3600
    return frame


@dataclass(frozen=True, eq=False)
class Warp:
    """The map from the common frame to one exposure. Positions are rows of ``(x, y)``.

    It is ``matrix`` about the frame's point ``anchor``, which is at the exposure's
    centre, plus a polynomial with ``coefficients[x degree, y degree, axis]``.
    """

    shape: tuple[int, int]
    anchor: np.ndarray
    matrix: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def fit(
        cls, shape: tuple[int, int], wcs: WCSLike | None, frame: WCS | None
    ) -> Self:
        """Match a WCS; with none, the exposure's pixels are the frame's."""
        middle = (np.array(shape[::-1]) - 1) / 2
        warp = cls(shape, middle, np.eye(2), np.zeros((_DEGREES[0] + 1,) * 2 + (2,)))
        if wcs is None or frame is None:
            return warp
        pixels = warp.spread(_SAMPLES)
        places = np.column_stack(frame.wcs_world2pix(*sky_position(wcs, *pixels.T), 0))
        reach = np.linalg.norm((places - frame.wcs.crpix) @ frame.wcs.cd.T, axis=1)
        if not np.all(reach < _WIDEST):
            raise InputError(
                f"its WCS fails, or puts it over {_WIDEST:g} degrees from the first "
                "exposure; measure so wide an area in parts"
            )
        anchor = places.mean(0)
        matrix = np.linalg.lstsq(places - anchor, pixels - middle)[0].T
        for degree in _DEGREES:
            warp = cls(shape, anchor, matrix, np.zeros((degree + 1, degree + 1, 2)))
            warp = warp.corrected(places, pixels - warp.to_pixels(places), degree)
            if np.abs(warp.to_pixels(places) - pixels).max() < _ACCURACY:
                break
        return warp

    @property
    def zoom(self) -> float:
        """The exposure's pixels to one of the frame's, along a side."""
        return float(np.sqrt(abs(np.linalg.det(self.matrix))))

    def spread(self, per_side: int) -> np.ndarray:
        """Return a grid of pixel positions that reaches the exposure's edges."""
        along = [np.linspace(-0.5, n - 0.5, per_side) for n in self.shape[::-1]]
        return np.reshape(np.meshgrid(*along), (2, -1)).T

    @cached_property
    def bounds(self) -> np.ndarray:
        """The lowest and the highest ``(x, y)`` of the exposure in the frame."""
        outline = self.to_frame(self.spread(5))
        return np.array([outline.min(0), outline.max(0)])

    def terms(self, places: np.ndarray, degree: int) -> np.ndarray:
        """Return the polynomial's terms, as ``[place, x degree, y degree]``."""
        scaled = (places - self.anchor) @ self.matrix.T / self.shape[::-1] * 2
        x, y = legvander(scaled.clip(-_OVERHANG, _OVERHANG).T, degree)
        return x[:, :, None] * y[:, None]

    def to_pixels(self, places: np.ndarray) -> np.ndarray:
        """Return the exposure's pixel positions of some places in the frame."""
        terms = self.terms(places, len(self.coefficients) - 1)
        linear = (places - self.anchor) @ self.matrix.T
        middle = (np.array(self.shape[::-1]) - 1) / 2
        return middle + linear + np.tensordot(terms, self.coefficients, 2)

    def to_frame(self, pixels: np.ndarray) -> np.ndarray:
        """Return the places in the frame of some pixel positions."""
        places, inverse = (
            np.tile(self.anchor, (len(pixels), 1)),
            np.linalg.inv(self.matrix),
        )
        for _ in range(_INVERSION_STEPS):
            miss = pixels - self.to_pixels(places)
            places += miss @ inverse.T
            if not np.any(np.abs(miss) > _ACCURACY):
                break
        return places

    def jacobian(self, places: np.ndarray) -> np.ndarray:
        """Return ``d(pixel) / d(place)``, of shape ``(n, 2, 2)``."""
        steps = np.eye(2) / 2
        slopes = [
            self.to_pixels(places + s) - self.to_pixels(places - s) for s in steps
        ]
        return np.stack(slopes, axis=-1)

    def holds(self, places: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """Tell which places lie over ``margin`` pixels inside the exposure."""
        return Tile.whole(self.shape).depth(*self.to_pixels(places).T) > margin

    def corrected(
        self,
        places: np.ndarray,
        offsets: np.ndarray,
        degree: int,
        weight: np.ndarray | float = 1.0,
    ) -> Self:
        """Add the polynomial of a total degree that best fits some pixel offsets."""
        i, j = np.nonzero(np.add(*np.indices((degree + 1,) * 2)) <= degree)
        root = np.reshape(np.sqrt(weight), (-1, 1))
        design = self.terms(places, degree)[:, i, j] * root
        coefficients = self.coefficients.copy()
        coefficients[i, j] += np.linalg.lstsq(design, offsets * root)[0]
        return replace(self, coefficients=coefficients)

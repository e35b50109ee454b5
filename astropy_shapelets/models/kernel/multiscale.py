"""Describe a PSF image as a sum of shapelet expansions at several scales.

The fit is to the band-limited function that passes through the samples and is zero on
the pixels beyond them. It is therefore tied down between the pixels and outside the
stamp, at any order, and convolving with it matches a discrete convolution.
"""

from collections.abc import Sequence
from itertools import product
from math import ceil, pi, sqrt
from typing import NamedTuple

import numpy as np

from ...core.basis import basis_1d, fourier_basis_1d
from ...core.evaluation import evaluate_2d
from ...core.indexing import indices, n_coefficients, order_of, to_square, to_vector
from ...core.moments import flux, moment_weights
from ...core.transforms import overlap_matrix, trim
from ...errors import InputError
from .adaptive import Gaussian, matched_gaussian

# The core holds the rings and spikes; the wings, each wider, are ever smoother.
_CORE_ORDER = 24
_WING_ORDERS = (12, 8, 6)
# At those orders, bases this far apart in scale overlap with no gap between them.
_SCALE_RATIO = 2.2
# The misfit that rounding leaves in a single-precision image.
_EXACT = 1e-7
# Scales overlap. A penalty that grows with the scale gives shared light to the smaller,
# and keeps the coefficients from growing large and cancelling.
_RIDGE = 1e-8
# The basis at this scale, in samples, reaches the Nyquist frequency at low order.
_MIN_SCALE = 0.8


class Component(NamedTuple):
    """A coefficient vector and its scale, centred on the origin."""

    vector: np.ndarray
    beta: float

    @property
    def n_max(self) -> int:
        """The highest order."""
        return order_of(len(self.vector))


class ImageFit(NamedTuple):
    """Components of total flux 1, and how they relate to the image.

    ``center`` is ``(x, y)`` in the image's samples. ``misfit`` is the norm of the
    residuals over that of the image.
    """

    components: tuple[Component, ...]
    center: tuple[float, float]
    misfit: float


def fit_image(
    image: np.ndarray,
    oversampling: tuple[float, float] = (1, 1),
    *,
    center: tuple[float, float] | None = None,
    bases: Sequence[tuple[int, float]] | None = None,
) -> ImageFit:
    """Fit a finite PSF image, at one scale if that does as well as up to four.

    Parameters
    ----------
    image : `~numpy.ndarray`
        The PSF, with any positive flux.
    oversampling : tuple
        Samples per pixel along ``(y, x)``. Scales are in pixels.
    center : tuple, optional
        ``(x, y)`` in samples. The default is the centre of the best-matching Gaussian.
    bases : sequence of (int, float), optional
        The order and scale of each component, instead of the automatic choice.
    """
    image = image / checked_flux(image.sum())
    core = _find_core(image)
    center = (core.x, core.y) if center is None else center
    samples = _Samples(image, center, oversampling)
    if bases is not None:
        return samples.fit(bases)
    sigma = max(core.sigma, _MIN_SCALE) / sqrt(oversampling[0] * oversampling[1])
    vector = trim(samples.overlaps(_CORE_ORDER, sigma), _EXACT / 10)
    share = float(flux(vector, sigma))
    alone = (Component(vector / share, sigma),)
    single = ImageFit(alone, center, samples.misfit(alone))
    if single.misfit < _EXACT:
        return single
    wings = [(n, sigma * _SCALE_RATIO ** (i + 1)) for i, n in enumerate(_WING_ORDERS)]
    inside = [wing for wing in wings[1:] if 2 * wing[1] < samples.half_width]
    several = samples.fit([(_CORE_ORDER, sigma), wings[0], *inside])
    # One scale will do if it holds the flux to a millimagnitude and fits about as well.
    has_wings = abs(share - 1) > 1e-3 or single.misfit > 1.5 * several.misfit
    return several if has_wings else single


def checked_flux(flux: float) -> float:
    """Return the flux of a PSF, or refuse a PSF that has none to divide by."""
    if not 0 < flux < np.inf:
        raise InputError(f"the PSF is empty: its flux is {flux:g}; it must be positive")
    return flux


def normalised(components: Sequence[Component]) -> tuple[Component, ...]:
    """Scale components to a total flux of 1."""
    total = checked_flux(sum(float(flux(*component)) for component in components))
    return tuple(Component(vector / total, beta) for vector, beta in components)


def effective_sigma(components: Sequence[Component]) -> float:
    """Return the sigma of the Gaussian with the same effective area; 0 for no PSF."""
    power = 0.0
    for first, second in product(components, repeat=2):
        along = overlap_matrix(first.n_max, second.n_max, second.beta / first.beta)
        projected = along @ to_square(second.vector) @ along.T
        power += float(np.sum(to_square(first.vector) * projected))
    return (4 * pi * power) ** -0.5 if components else 0.0


def _find_core(image: np.ndarray) -> Gaussian:
    row, column = np.unravel_index(image.argmax(), image.shape)
    variance = max(np.sum(image > image.max() / 2) / (2 * pi * np.log(2)), 0.25)
    start = Gaussian(float(column), float(row), variance * np.eye(2))
    return matched_gaussian(image, start, tolerance=1e-10) or start


class _Samples:
    """An image of unit sum, with its samples' offsets in pixels along x and y."""

    def __init__(
        self,
        image: np.ndarray,
        center: tuple[float, float],
        oversampling: tuple[float, float],
    ) -> None:
        self.image, self.center, self.rates = image, center, oversampling[::-1]
        self.offsets = [
            (np.arange(n) - c) / rate
            for n, c, rate in zip(image.shape[::-1], center, self.rates, strict=True)
        ]
        self.half_width = max(np.abs(offsets).max() for offsets in self.offsets)

    def overlaps(self, n_max: int, beta: float) -> np.ndarray:
        """Return the overlap integrals of the band-limited image."""
        along_x, along_y = (
            _band_limited_basis(offsets, n_max, beta, pi * rate)
            for offsets, rate in zip(self.offsets, self.rates, strict=True)
        )
        return to_vector(along_x @ self.image.T @ along_y.T)

    def fit(self, bases: Sequence[tuple[int, float]]) -> ImageFit:
        """Fit by least squares over the plane, holding the flux at 1."""
        from scipy.linalg import cho_factor, cho_solve

        gram = np.block([[_gram(row, column) for column in bases] for row in bases])
        overlaps = np.concatenate([self.overlaps(*basis) for basis in bases])
        fluxes = np.concatenate([beta * moment_weights(n) for n, beta in bases])
        sizes = [n_coefficients(n) for n, _ in bases]
        scales = np.repeat([beta for _, beta in bases], sizes)
        factor = cho_factor(gram + np.diag(_RIDGE * (scales / scales.min()) ** 4))
        free, per_flux = cho_solve(factor, np.stack([overlaps, fluxes], 1)).T
        solution = free + per_flux * (1 - fluxes @ free) / (fluxes @ per_flux)
        ends = np.cumsum(sizes)[:-1]
        components = tuple(
            Component(vector, float(beta))
            for vector, (_, beta) in zip(np.split(solution, ends), bases, strict=True)
        )
        return ImageFit(components, self.center, self.misfit(components))

    def misfit(self, components: Sequence[Component]) -> float:
        """Return the norm of the residuals over that of the image."""
        x, y = np.meshgrid(*self.offsets, sparse=True)
        drawn = sum(evaluate_2d(vector, x, y, beta) for vector, beta in components)
        residuals = self.image - drawn / np.prod(self.rates)
        return float(np.linalg.norm(residuals) / np.linalg.norm(self.image))


def _band_limited_basis(
    offsets: np.ndarray, n_max: int, beta: float, band: float
) -> np.ndarray:
    """Evaluate the basis with its wavenumbers above ``band`` taken out."""
    from scipy.special import roots_legendre

    # Seven scales past its last turning point, the basis is lost in rounding.
    extent = sqrt(2 * n_max + 1) + 7
    if extent / beta < band:
        return basis_1d(offsets, n_max, beta)
    reach = np.abs(offsets).max() + extent * beta
    # Gauss-Legendre needs a node for every four radians of phase; this has some spare.
    nodes, weights = roots_legendre(ceil(band * reach / 3) + 20)
    k = (nodes + 1) * band / 2
    transform = fourier_basis_1d(k, n_max, beta) * (weights * band / (2 * pi))
    return (transform @ np.exp(1j * np.outer(k, offsets))).real


def _gram(rows: tuple[int, float], columns: tuple[int, float]) -> np.ndarray:
    """Return the overlaps between two 2-D bases, each given as ``(n_max, beta)``."""
    along = overlap_matrix(rows[0], columns[0], columns[1] / rows[1])
    (r1, r2), (c1, c2) = indices(rows[0]), indices(columns[0])
    return along[r1[:, None], c1] * along[r2[:, None], c2]

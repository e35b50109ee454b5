"""The smooth light of a source: a Sersic profile, as Gaussians at many scales.

A few positive, falling parameters cannot wander into a neighbour as a free series can,
and they carry the cusp and the wings that one scale of shapelets would miss.
"""

from functools import cache
from math import exp, log, sqrt

import numpy as np

#: The places of a profile's parameters. ``SIZE``, ``INDEX`` and ``BLUR`` are the logs
#: of the half-light radius, the Sersic index and the sigma of a Gaussian that rounds
#: the core when no PSF is given. ``(A1, A2)`` is the shape, ``2 g / (1 - |g|**2)``.
FLUX, X, Y, SIZE, A1, A2, INDEX, BLUR = range(8)
#: From a Gaussian to a little beyond de Vaucouleurs' law.
INDEX_RANGE = 0.5, 4.5
#: The half-light radius of a Gaussian, in sigmas.
HALF_LIGHT = sqrt(2 * log(2))

# In half-light radii. One is the Gaussian's own; the widest, 5.1, ends the wings.
_OWN = 16
_SIGMAS = 1.35 ** np.arange(-_OWN, 7) / HALF_LIGHT
# Sersic's law is followed this far. What it would put beyond is mostly left out: 1.5%
# of the flux at an index of 4.
_EXACT_TO = 10.0
# In that Gaussian's sigmas: the radii between which a profile is interpolated.
_RADII = 1.12 ** np.arange(-8, 28)
# Linear interpolation on these grids is good to 3e-5 in log(k**2), 3e-4 in log(index).
_LOG_K2 = np.linspace(-22.0, 16.0, 1521)
_LOG_INDICES = np.linspace(log(INDEX_RANGE[0]), log(INDEX_RANGE[1]), 41)


@cache
def _mixtures() -> np.ndarray:
    """Return the share of the flux in each Gaussian, for each index."""
    from scipy.optimize import nnls
    from scipy.special import gammainc, gammaincinv

    edges = np.r_[0, np.geomspace(0.02, _EXACT_TO, 60)]
    rings = -np.diff(np.exp(-0.5 * (edges[:, None] / _SIGMAS) ** 2), axis=0)
    n = np.exp(_LOG_INDICES)[:, None]
    wanted = np.diff(gammainc(2 * n, gammaincinv(2 * n, 0.5) * edges ** (1 / n)))
    # Each ring is matched in proportion to its light, so that the wings are right too.
    shares = np.array(
        [
            nnls(rings / size[:, None], light / size, maxiter=10_000)[0]
            for light, size in zip(wanted, wanted + 1e-3, strict=True)
        ]
    )
    return shares / shares.sum(1, keepdims=True)


@cache
def _tables() -> np.ndarray:
    """Return the transform at unit half-light radius, as ``[index, log(k**2)]``."""
    exponents = 0.5 * np.outer(_SIGMAS**2, np.exp(_LOG_K2))
    # Numbers small enough to underflow in single precision are slow to multiply.
    return _mixtures() @ np.exp(-exponents.clip(0, 25))


def _between(log_index: float) -> tuple[int, float]:
    """Return the row of the tables below an index, and how far it is to the next."""
    place = (log_index - _LOG_INDICES[0]) / (_LOG_INDICES[1] - _LOG_INDICES[0])
    row = min(max(int(place), 0), len(_LOG_INDICES) - 2)
    return row, float(place - row)


def shear_of(profile: np.ndarray, blur: float = 0.0) -> tuple[float, float]:
    """Return the reduced shear of the half-light isophote, after a Gaussian's blur."""
    a1, a2 = profile[[A1, A2]].tolist()
    mean = sqrt(1 + a1**2 + a2**2) + (blur * HALF_LIGHT / exp(profile[SIZE])) ** 2
    norm = mean + sqrt(mean**2 - a1**2 - a2**2)
    return a1 / norm, a2 / norm


def blur_of(profile: np.ndarray) -> float:
    """Return the sigma of the Gaussian that stands in for a PSF; zero if none does."""
    return exp(profile[BLUR]) if len(profile) > BLUR else 0.0


def half_light_radius(profile: np.ndarray) -> float:
    """Return the geometric mean of the half-light axes, with any blur in quadrature."""
    return float(np.hypot(exp(profile[SIZE]), HALF_LIGHT * blur_of(profile)))


def stretch_of(profile: np.ndarray) -> float:
    """Return the major axis over the geometric mean of the two."""
    return float(np.exp(np.arcsinh(np.hypot(profile[A1], profile[A2])) / 2))


def radius_holding(profile: np.ndarray, share: float) -> float:
    """Return the semi-major axis that holds a share of the light, before any PSF."""
    shares, variances = _gaussians(profile)
    radii = np.sqrt(variances[_OWN]) * _RADII
    enclosed = -np.expm1(-0.5 * radii[:, None] ** 2 / variances) @ shares
    return float(np.interp(share, enclosed, radii)) * stretch_of(profile)


def radius_at(profile: np.ndarray, level: float) -> float:
    """Return the semi-major axis at which the light, before any PSF, is at a level."""
    shares, variances = _gaussians(profile)
    radii = np.sqrt(variances[_OWN]) * _RADII
    peaks = abs(profile[FLUX]) * shares / (2 * np.pi * variances)
    light = np.exp(-0.5 * (radii[:, None] ** 2 / variances).clip(0, 99)) @ peaks
    return float(np.interp(-level, -light, radii)) * stretch_of(profile)


def _gaussians(profile: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the share and the variance of each Gaussian, as if they were round."""
    row, step = _between(profile[INDEX])
    shares = np.array([1 - step, step]) @ _mixtures()[row : row + 2]
    return shares, (_SIGMAS * exp(profile[SIZE])) ** 2 + blur_of(profile) ** 2


def profile_transforms(
    profile: np.ndarray,
    kx: np.ndarray,
    ky: np.ndarray,
    factor: np.ndarray,
    slopes: bool = True,
) -> np.ndarray:
    """Return the Fourier transform's derivative by each parameter, on a first axis.

    The first is the transform at unit flux; it comes alone unless ``slopes``. All are
    multiplied by ``factor``, which holds the phase of the position and any PSF.
    """
    flux, _, _, size, a1, a2, index = profile[:BLUR].tolist()
    round_part = sqrt(1 + a1**2 + a2**2)
    k2, plus, cross = kx**2 + ky**2, kx**2 - ky**2, 2 * kx * ky
    sheared = round_part * k2 + a1 * plus + a2 * cross + 1e-30
    spacing = float(_LOG_K2[1] - _LOG_K2[0])
    place = (np.log(sheared) + float(2 * size - _LOG_K2[0])) / spacing
    np.clip(place, 0, len(_LOG_K2) - 1.001, out=place)
    node = place.astype(np.intp)
    place -= np.floor(place)

    row, step = _between(index)
    low, high = _tables()[row : row + 2].astype(place.dtype)
    table = low + step * (high - low)
    rise = np.diff(table).take(node)
    value = table.take(node) + place * rise
    if len(profile) > BLUR:
        variance = exp(2 * profile[BLUR])
        factor = factor * np.exp(np.maximum(-0.5 * variance * k2, -40))
    if not slopes:
        return (value * factor)[None]

    real = np.empty((len(profile), *value.shape), value.dtype)
    real[FLUX], real[X], real[Y] = value, value * (flux * kx), value * (flux * ky)
    real[SIZE] = rise * (2 * flux / spacing)
    per_k2 = real[SIZE] / (2 * sheared)
    real[A1] = per_k2 * (plus + a1 / round_part * k2)
    real[A2] = per_k2 * (cross + a2 / round_part * k2)
    real[INDEX] = ((high - low) * (flux / (_LOG_INDICES[1] - _LOG_INDICES[0]))).take(
        node
    )
    if len(profile) > BLUR:
        real[BLUR] = value * (-flux * variance * k2)
    stack = real * factor
    stack[X : Y + 1] *= -1j
    return stack

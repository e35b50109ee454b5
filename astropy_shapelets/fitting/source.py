"""Find a source, its size and the noise around it, before any shapelets are fitted."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..imaging.exposure import Pixels
from ..imaging.statistics import robust_sigma
from ..imaging.tiles import box_around
from ..models.kernel.adaptive import Gaussian, matched_gaussian

# Gaussian sigmas in pixels. An octave apart, one is within 6% of the best S/N.
_SCALES = (1.5, 3.0, 6.0, 12.0)
# Pixels this far apart share little noise, even in a drizzled image.
_NOISE_LAG = 3
# Resampling does not hide more of the noise than this from adjacent pixels.
_MAX_SMOOTHING = 6.0
# The side of the blocks whose sums hold the correlated noise, and the most that
# resampling can raise their variance by; any more is the light of sources.
_BLOCK = 4
_MAX_AREA = 6.0
# The same for noise power, which in an oversampled mosaic may be twice as much.
_MAX_POWER = 12.0
# An image with no noise is fitted to this share of its peak.
_NOISE_FLOOR = 1e-6


def estimate_noise(pixels: Pixels) -> float:
    """Return the rms of a pixel, from differences that smooth light drops out of.

    They are taken three pixels apart, beyond most of the correlation that resampling
    leaves, unless closer differences show that the image is smooth rather than noisy.
    """
    values = _noisy_values(pixels)
    floor = _NOISE_FLOOR * np.abs(pixels.data).max() or 1.0
    near, far = _roughness(values, 1), _roughness(values, _NOISE_LAG)
    return max(min(far, _MAX_SMOOTHING * near) if far else near, floor)


def correlation_area(pixels: Pixels) -> float:
    """Return the noise power in smooth patterns over that of white noise.

    It is 1 for independent pixels and about 3 in a drizzled image.
    """
    values = np.where(pixels.bad, np.nan, pixels.data) / np.asarray(pixels.error)
    if min(values.shape) < _BLOCK:
        return 1.0
    sums = _block_sums(values, _BLOCK)
    fine, coarse = _roughness(values, _BLOCK), _roughness(sums, _BLOCK) / _BLOCK
    return float(np.clip((coarse / fine) ** 2, 1, _MAX_AREA)) if fine else 1.0


def noise_power(pixels: Pixels) -> float:
    """Return the noise power in smooth patterns, over what the errors imply.

    It is 1 unless the pixels show clearly that it is more, as those of a resampled
    image do. Errors of fluxes and shapes grow as its square root.
    """
    values = _noisy_values(pixels) / np.asarray(pixels.error)
    # A band across the image, of a quarter of a million pixels, is ample.
    values = values[np.argmax(np.isfinite(values).mean(1) > 0.2) :]
    values = values[: max(2**18 // values.shape[1], 32 * _BLOCK)]
    fine = _roughness(values, _NOISE_LAG)
    fine = min(fine, _MAX_SMOOTHING * _roughness(values, 1))
    # Blocks as wide as a faint source hold nearly all of the correlation.
    block = 2 * _BLOCK if min(values.shape) >= 32 * _BLOCK else _BLOCK
    if not fine or min(values.shape) < 8 * block:
        return 1.0
    coarse = _roughness(_block_sums(values, block), block) / block
    # More than this is the light of sources, or errors that are simply too small.
    power = min(coarse**2, _MAX_POWER * min(fine, 1.5) ** 2)
    # A robust variance from n independent blocks is good to about 2.5 / sqrt(n).
    doubt = 2.5 * block / np.sqrt(np.isfinite(values).sum())
    return float(power) if power > 1 + max(3 * doubt, 0.2) else 1.0


def _noisy_values(pixels: Pixels) -> np.ndarray:
    """Return the data with NaN for bad pixels, and for the zeros that pad a mosaic."""
    return np.where(pixels.bad | (pixels.data == 0), np.nan, pixels.data)


def _block_sums(values: np.ndarray, side: int) -> np.ndarray:
    for axis in (0, 1):
        values = sliding_window_view(values, side, axis).sum(-1)
    return values


def _roughness(values: np.ndarray, lag: int) -> float:
    """Return the noise implied by second differences along both axes; 0 if too few."""
    for _ in range(2):
        values = (values[2 * lag :] - 2 * values[lag:-lag] + values[: -2 * lag]).T
    finite = values[np.isfinite(values)]
    # The stencil has a norm of 6, and a median of under 25 values is too noisy.
    return robust_sigma(finite) / 6 if finite.size >= 25 else 0.0


def brightest_place(pixels: Pixels) -> tuple[float, float, float]:
    """Return ``x, y`` and the scale of the most significant source of either sign."""
    from scipy.ndimage import gaussian_filter, median_filter

    # The median keeps hot pixels and cosmic rays from outshining a galaxy.
    image = median_filter(pixels.data, 3) if min(pixels.data.shape) > 4 else pixels.data
    image = image if image.any() else pixels.data
    places = []
    for scale in _SCALES:
        smooth = np.abs(gaussian_filter(image, scale, mode="constant"))
        row, column = np.unravel_index(smooth.argmax(), smooth.shape)
        places.append((smooth.max() * scale, float(column), float(row), scale))
    return max(places)[1:]


def measure_source(
    pixels: Pixels,
    x: float,
    y: float,
    move: bool,
    scale: float = _SCALES[0],
    largest: float = np.inf,
) -> tuple[Gaussian, float]:
    """Return the Gaussian that matches the source at ``(x, y)``, and its S/N.

    Where adaptive moments fail or wander off, as they do in noise, it is the round
    one of the best S/N. The search starts at ``scale`` and keeps sigma under
    ``largest``. ``pixels.error`` must be set.
    """
    starts = [Gaussian(x, y, s**2 * np.eye(2)) for s in _SCALES if s <= largest]
    signals = [_signal_to_noise(pixels, start) for start in starts]
    strongest = int(np.argmax(np.abs(signals)))
    image = np.sign(signals[strongest]) * pixels.data
    for start in starts:
        if start.sigma < scale * 0.9:
            continue
        found = matched_gaussian(image, start, bad=pixels.bad, move=move)
        if found is None or found.sigma > largest:
            continue
        if found.radius_squared(x, y) < 4:
            snr = abs(_signal_to_noise(pixels, found))
            if snr > abs(signals[strongest]) / 2:
                return found, snr
    return starts[strongest], abs(signals[strongest])


def _signal_to_noise(pixels: Pixels, profile: Gaussian) -> float:
    box = box_around(profile.x, profile.y, 4 * profile.major, pixels.data.shape)
    y, x = np.mgrid[box]
    error = np.broadcast_to(np.asarray(pixels.error), pixels.bad.shape)
    weights = ~pixels.bad[box] / error[box]
    template = np.exp(-0.5 * profile.radius_squared(x, y)) * weights
    norm = np.linalg.norm(template)
    return float(np.sum(template * weights * pixels.data[box]) / norm) if norm else 0.0

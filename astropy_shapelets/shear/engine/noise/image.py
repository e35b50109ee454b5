"""Settle the noise of a whole image, from its error and from its sky."""

from typing import NamedTuple

import numpy as np

from ....errors import InputError, warn
from ....imaging.exposure import Exposure
from ....imaging.pixels import grow
from ....imaging.statistics import sky_level_and_sigma
from ....imaging.tiles import Tile, map_in_threads, split_into_tiles
from .level import NoiseLevel
from .spectrum import MIN_BLANK_PIXELS, SkyModel, SkyNoise

_WHITE = np.ones((1, 1))
# An error this far from the sky's would, if trusted, bias the shear by about 2%.
_RMS_TOLERANCE = 0.05
# A sky with less than this share of the error's variance is a simulation without noise.
_NOISELESS = 1e-3
# If less of blank sky's variance is noise, the rest being light, none is measurable.
_LEAST_NOISE_SHARE = 0.2
# So uncertain a noise power leaves 2% of doubt in the shear.
_MAX_UNCERTAINTY = 0.1
# Noise, even in whole counts, never leaves 7 x 7 pixels all at zero.
_EMPTY_RADIUS = 3


class ImageNoise(NamedTuple):
    """The noise of an image.

    The sky's variance is ``variance`` times that which `NoiseLevel` gives in units of
    ``scale``. ``noiseless`` marks a simulation whose error only sets the S/N.
    """

    scale: float
    variance: float
    acf: np.ndarray
    uncertainty: float = 0.0
    noiseless: bool = False

    def summary(self) -> dict[str, float]:
        """Return the figures for a table's metadata."""
        acf = np.pad(self.acf, 1)
        row, column = (n // 2 for n in acf.shape)
        return {
            "noise_rms": float(self.scale * np.sqrt(self.variance)),
            "noise_correlation": float(acf[row, column + 1] + acf[row + 1, column]) / 2,
            "noise_uncertainty": float(self.uncertainty),
        }


def settle_noise(
    exposure: Exposure, noise: str | np.ndarray, model: SkyModel, threads: int
) -> ImageNoise:
    """Combine the image's error with the estimator's ``noise`` setting."""
    scale = _typical_sigma(exposure)
    given = _WHITE if isinstance(noise, str) else noise
    automatic = isinstance(noise, str) and noise == "auto"
    has_error = exposure.noise is not None
    if has_error and not automatic:
        return ImageNoise(scale, 1.0, given)

    def sum_lags(tile: Tile) -> np.ndarray:
        pixels = exposure.read(tile.region)
        if pixels.bad.all():
            return np.zeros((2, 1))
        sigma = scale * np.sqrt(NoiseLevel(pixels, scale).sky)
        data = np.divide(
            pixels.data, sigma, out=np.empty(pixels.data.shape, np.float32)
        )
        return model.lag_sums(data, pixels.bad | _empty_areas(data, pixels.bad))

    tiles = split_into_tiles(exposure.shape)
    sums = np.asarray(sum(map_in_threads(sum_lags, tiles, threads)))
    if sums[1, 0] < MIN_BLANK_PIXELS:
        if not has_error:
            raise InputError(
                f"only {sums[1, 0]:.0f} pixels of blank sky, too few to measure the "
                "noise; pass error"
            )
        warn(
            f"only {sums[1, 0]:.0f} pixels of blank sky, too few to measure the noise; "
            "error is trusted and the noise taken as white"
        )
        return ImageNoise(scale, 1.0, _WHITE)
    sky = SkyNoise(0.0, _WHITE)
    if sums[0, 0] > _NOISELESS * sums[1, 0]:
        sky = model.fit(sums, white=not automatic and given.size == 1)
    if sky.variance < max(_NOISELESS, _LEAST_NOISE_SHARE * sums[0, 0] / sums[1, 0]):
        if not has_error:
            raise InputError("the image has no noise to measure; pass error")
        warn(
            "error disagrees with the sky, which has almost no noise sharper than the "
            "PSF; error sets the S/N but no noise bias is corrected. Unless this is a "
            "noiseless simulation, check the units of error or give noise yourself"
        )
        return ImageNoise(scale, 1.0, _WHITE, noiseless=True)
    _report(sky, has_error)
    return ImageNoise(
        scale, sky.variance, sky.acf if automatic else given, sky.uncertainty
    )


def _empty_areas(data: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """Find unmasked areas of zeros in a noisy image, which would dilute its noise."""
    filled = data != 0
    if np.all(filled | bad):
        return bad
    empty = grow(~grow(filled, _EMPTY_RADIUS), _EMPTY_RADIUS)
    is_noisy = np.count_nonzero(data < 0) > np.count_nonzero(filled) / 4
    return empty if is_noisy else bad


def _report(sky: SkyNoise, has_error: bool) -> None:
    ratio = np.sqrt(sky.variance)
    if has_error and abs(ratio - 1) > _RMS_TOLERANCE + sky.uncertainty:
        warn(
            f"error disagrees with the sky: the pixel noise there is {ratio:.3g} times "
            "error. The measured level is used"
        )
    if sky.uncertainty > _MAX_UNCERTAINTY:
        warn(
            f"blank sky fixes the noise power to only {sky.uncertainty:.0%}, which "
            f"leaves about {sky.uncertainty / 5:.1%} of doubt in the shear; pass error "
            "with noise='white' or the noise's autocorrelation, if you know it"
        )


def _typical_sigma(exposure: Exposure) -> float:
    """Return a rough noise level, and check that the sky has been subtracted."""
    step = max(1, int(np.sqrt(np.prod(exposure.shape)) / 100)) | 1
    while True:
        sample = exposure.read((slice(None, None, step), slice(None, None, step)))
        good = ~sample.bad
        if good.sum() >= 100 or step == 1:
            break
        step = step // 3 | 1
    if not good.any():
        raise InputError(
            "every pixel of the image is masked, NaN or without a valid error; check "
            "that True (non-zero) in the mask marks bad pixels"
        )
    level, scatter = sky_level_and_sigma(sample.data[good])
    sigma = scatter
    if sample.error is not None:
        sigma = float(np.median(np.broadcast_to(sample.error, good.shape)[good]))
    if sigma <= 0:
        raise InputError("the image has no noise to measure; pass error")
    if abs(level) > max(sigma, 1.5 * scatter):
        warn(
            f"the median pixel is {level / sigma:.3g} times the noise; subtract the "
            "background first, or most sources will get no weight"
        )
    return sigma

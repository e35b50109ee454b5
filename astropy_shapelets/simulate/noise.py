"""The detector's noise."""

import numpy as np
from scipy.special import ndtr

from ..errors import InputError
from .population import Seed

__all__ = ["add_noise"]

# From this mean up, a series gives the Poisson quantile to 0.01 electron.
_MANY_ELECTRONS = 100.0


def add_noise(
    image: np.ndarray,
    *,
    seed: Seed,
    sky_level: float = 1000.0,
    read_noise: float = 5.0,
    source_noise: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """Add Poisson and read noise to an image in electrons.

    Each pixel's count comes from inverting its Poisson distribution, so two
    similar images given the same seed get nearly the same noise.

    Parameters
    ----------
    image : `~numpy.ndarray`
        The sources, without sky. It is not changed.
    seed : int, sequence of int or `~numpy.random.Generator`
        The same seed gives the same noise.
    sky_level : float
        Electrons per pixel. They add noise and are then subtracted.
    read_noise : float
        Electrons rms.
    source_noise : bool
        If false, the sources have no Poisson noise of their own.

    Returns
    -------
    data, error : `~numpy.ndarray`
        The noisy image, and the true 1-sigma noise of each pixel.

    Examples
    --------
    >>> import numpy as np
    >>> from astropy_shapelets import add_noise
    >>> data, error = add_noise(np.zeros((300, 300)), seed=1, sky_level=900)
    >>> print(f"{data.std():.0f} {error[0, 0]:.1f}")
    30 30.4
    """
    if not (0 <= sky_level < np.inf and 0 <= read_noise < np.inf):
        raise InputError(
            f"sky_level={sky_level} and read_noise={read_noise} must be finite and "
            "not negative"
        )
    image = np.asarray(image, float)
    rng = np.random.default_rng(seed)
    expected = np.full(image.shape, float(sky_level))
    if source_noise:
        expected += image.clip(min=0)
    data = _poisson_quantile(expected, rng.standard_normal(image.shape))
    data += image - expected
    data += rng.normal(0, read_noise, image.shape)
    return data, np.sqrt(expected + read_noise**2)


def _poisson_quantile(mean: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return the counts that are as improbable as the normal deviates ``z``."""
    # The Cornish-Fisher series; the next term is below 0.01 electron.
    counts = np.rint(mean + np.sqrt(mean) * z + (z * z - 1) / 6)
    few = mean < _MANY_ELECTRONS
    if few.any():
        from scipy.stats import poisson

        counts[few] = poisson.ppf(ndtr(z[few]), mean[few])
    return counts

"""Notice sources that are sharper than the PSF, which no lensed light can be."""

import numpy as np

from ..errors import warn
from .engine.rows import Peaks

# A PSF that is 15% too wide gives stars a size above this; hot pixels are far below.
_SHARP_SIZE = -0.25
# In sigma. The millions of peaks in a survey's image do not get this far by chance.
_SIGNIFICANCE = 5.0
# Fainter hits cannot be told, and do a few times the harm of those that can. So those
# matter from this share of the response, or of the number of peaks.
_RESPONSE_SHARE, _NUMBER_SHARE = 0.002, 0.02
_FEWEST = 3


def warn_of_sharp_sources(peaks: Peaks) -> None:
    """Warn if there are enough unmasked hits to bias the shear."""
    sharp = peaks.moments[:, 0] < _SHARP_SIZE - _SIGNIFICANCE * peaks.moments_err
    response = np.trace(peaks.r, axis1=1, axis2=2)
    if sharp.sum() >= _FEWEST and (
        np.abs(response[sharp]).sum() > _RESPONSE_SHARE * abs(response[~sharp].sum())
        or sharp.mean() > _NUMBER_SHARE
    ):
        warn(
            f"{sharp.sum()} sources are sharper than the PSF, which biases the shear. "
            "If they are hot pixels or cosmic rays, mask them, as measure_image does "
            "by default; if they are stars, the PSF is too wide"
        )

"""What was masked in an exposure, and why."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..exposure import Exposure
from ..tiles import Region
from .reasons import MASKED_KINDS, Artefacts, MaskReason
from .stripes import Direction, leftover_acf

# Stripes with less than this share of the noise's variance move the shear by 1e-4.
_NEGLIGIBLE = 3e-4


@dataclass(frozen=True)
class MaskRecord:
    """The stages of an exposure's mask, from which the reasons follow on demand.

    ``given`` is the exposure as it came, and ``screened`` the same with its saturated
    pixels and fill values masked. ``stripe_rms`` is what was subtracted and
    ``stripes_left`` the variance of its error, in units of the noise.
    """

    given: Exposure
    screened: Exposure
    artefacts: Artefacts
    stripe_rms: float
    stripes_left: Mapping[Direction, float] = field(default_factory=dict)

    def reasons(self, region: Region = (slice(None), slice(None))) -> np.ndarray:
        """Return the `MaskReason` bits of each pixel, as 8-bit integers."""
        given, screened = (e.read(region).bad for e in (self.given, self.screened))
        bits = self.artefacts.reasons(region)
        bits[given] |= np.uint8(MaskReason.INPUT)
        bits[screened & ~given] |= np.uint8(MaskReason.NO_SIGNAL)
        return bits

    def with_stripes_left(self, acf: np.ndarray, fwhm: float) -> np.ndarray:
        """Add the stripes that remain under the galaxies to the noise's correlation.

        Blank sky cannot show them, since the offsets were fitted to its own noise.
        """
        if sum(self.stripes_left.values()) < _NEGLIGIBLE:
            return acf
        total = leftover_acf(self.stripes_left, fwhm)
        return total + np.pad(acf, (len(total) - len(acf)) // 2)

    def summary(self) -> dict[str, float]:
        """Return how many there are of each kind, and the stripes' rms."""
        counts = {kind: self.artefacts.count(bit) for kind, bit in MASKED_KINDS.items()}
        return {**counts, "stripes": round(self.stripe_rms, 4)}

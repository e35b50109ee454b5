"""What was masked in an exposure, and why."""

from dataclasses import dataclass

import numpy as np

from ..exposure import Exposure
from ..tiles import Region
from .reasons import MASKED_KINDS, Artefacts, MaskReason


@dataclass(frozen=True)
class MaskRecord:
    """The stages of an exposure's mask, from which the reasons follow on demand.

    ``given`` is the exposure as it came, and ``screened`` the same with its saturated
    pixels and fill values masked. ``stripe_rms`` is in units of the noise.
    """

    given: Exposure
    screened: Exposure
    artefacts: Artefacts
    stripe_rms: float

    def reasons(self, region: Region = (slice(None), slice(None))) -> np.ndarray:
        """Return the `MaskReason` bits of each pixel, as 8-bit integers."""
        given, screened = (e.read(region).bad for e in (self.given, self.screened))
        bits = self.artefacts.reasons(region)
        bits[given] |= np.uint8(MaskReason.INPUT)
        bits[screened & ~given] |= np.uint8(MaskReason.NO_SIGNAL)
        return bits

    def summary(self) -> dict[str, float]:
        """Return how many there are of each kind, and the stripes' rms."""
        counts = {kind: self.artefacts.count(bit) for kind, bit in MASKED_KINDS.items()}
        return {**counts, "stripes": round(self.stripe_rms, 4)}

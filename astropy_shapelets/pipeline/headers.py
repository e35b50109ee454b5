"""Take from an exposure's header what its arguments left out."""

from ..imaging.exposure import Exposure
from ..io.images.header import read_band, read_saturation, read_zero_point


def with_header(exposure: Exposure, *, named: bool) -> Exposure:
    """Fill in the saturation level and zero point, and if ``named``, the band."""
    if not (cards := dict(exposure.header or {})):
        return exposure
    found = {
        "saturation": read_saturation(cards),
        "zero_point": read_zero_point(cards, exposure.unit, exposure.wcs),
        "band": read_band(cards) if named else None,
    }
    missing = {k: v for k, v in found.items() if getattr(exposure, k) is None}
    return exposure.replace(**missing)

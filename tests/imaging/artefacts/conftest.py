"""Fields of stars and galaxies at random places, over a sky noise of 1."""

from functools import cache
from typing import NamedTuple

import galsim
import numpy as np
import pytest

from astropy_shapelets.imaging.artefacts.hits.sharpness import psf_width
from astropy_shapelets.imaging.artefacts.record import MaskRecord
from astropy_shapelets.imaging.artefacts.search import KINDS, ArtefactSearch
from astropy_shapelets.imaging.exposure import Exposure

SIDE = 600
PSFS = {
    "seeing": (galsim.Moffat(3, fwhm=3.6).shear(g1=0.04), 3.7),
    "wide": (galsim.Kolmogorov(fwhm=7), 7.0),
    "space": (galsim.Airy(lam_over_diam=2.0, obscuration=0.3), 2.1),
    "undersampled": (galsim.Airy(lam_over_diam=1.15, obscuration=0.3), 1.4),
}


class Field(NamedTuple):
    light: np.ndarray
    image: np.ndarray
    psf: np.ndarray
    fwhm: float

    def search(self, extra=0.0, *, kinds=KINDS, wrong=1.0, **options):
        """Return the reasons, the counts, and the cleaned pixels less the true ones."""
        given = Exposure(self.image + extra, **{"error": 1.0} | options)
        search = ArtefactSearch(given, kinds)
        width = wrong * psf_width(self.psf[17:24, 17:24])
        finding = search.given_psf(width, wrong * self.fwhm)
        record = MaskRecord(given, given, finding.artefacts, search.stripe_rms)
        data, _, bad = finding.apply(search.exposure).read()
        return record.reasons(), record.summary(), np.where(bad, 0, data - self.image)


@cache
def _make_field(name="seeing"):
    psf, fwhm = PSFS[name]
    rng, image = np.random.default_rng(4), galsim.ImageD(SIDE, SIDE, scale=1)
    for number in range(240):
        source = psf.withFlux(fwhm**2 * 10 ** rng.uniform(1.5, 3.3))
        if number >= 40:
            disc = galsim.Exponential(half_light_radius=rng.uniform(1, 4))
            disc = disc.shear(g=rng.uniform(0, 0.6), beta=number * galsim.radians)
            source = galsim.Convolve(disc, psf).withFlux(10 ** rng.uniform(1.7, 3.5))
        stamp = source.drawImage(
            nx=48, ny=48, scale=1, center=tuple(rng.uniform(1, SIDE, 2)), dtype=float
        )
        both = stamp.bounds & image.bounds
        image[both] += stamp[both]
    kernel = psf.drawImage(nx=41, ny=41, scale=1, dtype=float).array
    return Field(image.array, image.array + rng.normal(size=(SIDE, SIDE)), kernel, fwhm)


@pytest.fixture(scope="session")
def make_field():
    return _make_field


@pytest.fixture(scope="session")
def field():
    return _make_field("seeing")

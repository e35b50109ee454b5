"""Make an exposure ready to measure: mask it, take off its sky, and find its PSF."""

import numpy as np

from ..imaging.detection import DEFAULT_THRESHOLD, detect
from ..imaging.exposure import Exposure
from ..imaging.masks import mask_defects, mask_saturated_stars
from ..imaging.regions import sharpen_noise
from ..imaging.sky import DEFAULT_BOX, remove_sky
from ..imaging.sources import Sources
from ..psf.build import build_psf
from ..psf.piecewise import PiecewiseShapeletPSF
from .records import Stopwatch
from .settings import Settings

# Smoothing this much too wide or narrow loses under 6% of a source's S/N.
_WIDTH_TOLERANCE = 1.4
# In pixels: typical seeing, for the search that finds the stars.
_FIRST_FWHM = 3.5
# Sources are detected this far below the estimator's floor, so that none is left out.
_THRESHOLD_PER_FLOOR = 0.8


class Preparation:
    """The steps from an exposure as it was given to one that can be measured.

    Attributes
    ----------
    exposure : `Exposure`
        Masked, without its sky, and with a noise and a PSF.
    """

    def __init__(
        self, exposure: Exposure, settings: Settings, threads: int, watch: Stopwatch
    ) -> None:
        self._settings, self._threads, self._watch = settings, threads, watch
        self._found: tuple[float, Sources] | None = None
        with watch.timing("masks"):
            level = settings.saturation or exposure.saturation
            exposure = mask_defects(
                exposure, level, from_header=not settings.saturation
            )
        with watch.timing("background"):
            self._flat = remove_sky(
                exposure,
                settings.background_box,
                trust_error=settings.noise != "auto",
                threads=threads,
            ).replace(noise_is_measured=exposure.noise is None)
        self.exposure = self.with_own_psf() if exposure.psf is None else self._flat

    def with_own_psf(self) -> Exposure:
        """Return the exposure with a PSF from its stars, whether or not it had one."""
        settings, candidates = self._settings, self.find_sources(_FIRST_FWHM)
        with self._watch.timing("psf"):
            psf = build_psf(
                self._flat,
                candidates,
                degree=settings.psf_degree,
                regions=settings.psf_regions,
            )
            exposure = mask_saturated_stars(self._flat, psf.stars).replace(psf=psf)
            if isinstance(psf, PiecewiseShapeletPSF) and exposure.noise_is_measured:
                reach = settings.background_box or DEFAULT_BOX
                exposure = sharpen_noise(exposure, psf._regions.numbers, reach)
        return exposure

    def find_sources(self, fwhm: float) -> Sources:
        """Detect sources; again, only if the smoothing is much different."""
        last = self._found
        if last is None or abs(np.log(fwhm / last[0])) >= np.log(_WIDTH_TOLERANCE):
            floor = self._settings.snr_min or np.inf
            threshold = min(DEFAULT_THRESHOLD, _THRESHOLD_PER_FLOOR * floor)
            with self._watch.timing("detection"):
                found = detect(
                    self._flat, fwhm=fwhm, threshold=threshold, threads=self._threads
                )
            last = self._found = fwhm, found
        return last[1]

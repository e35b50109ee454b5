"""One image in, one measurement out."""

import hashlib
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field

import numpy as np
from astropy.nddata import NDData
from astropy.stats import gaussian_sigma_to_fwhm
from astropy.table import QTable
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from .._typing import CatalogLike, ErrorLike, ImageLike, PathLike, PSFLike, WCSLike
from ..errors import ShapeletsWarning
from ..imaging.detection import DEFAULT_THRESHOLD, SIGMA_PER_FWHM, detect
from ..imaging.exposure import Exposure
from ..imaging.masks import mask_defects, mask_saturated_stars
from ..imaging.sky import DEFAULT_BOX, remove_sky
from ..imaging.sources import Sources, as_sources
from ..imaging.wcs import celestial_wcs
from ..io.images.header import read_saturation
from ..io.results import check_output, find_format, to_plain, write_result
from ..lensing.mean import MeanShear, mean_shear
from ..psf.build import build_psf
from ..shear.base import PeakEstimator
from ..validation import whole_number
from .positions import check_positions
from .settings import MAX_THREADS, Settings

__all__ = ["Measurement", "measure_image"]

# Smoothing this much too wide or narrow loses under 6% of a source's S/N.
_WIDTH_TOLERANCE = 1.4
# In pixels: typical seeing, for the search that finds the stars.
_FIRST_FWHM = 3.5
# Sources are detected this far below the estimator's floor, so that none is left out.
_THRESHOLD_PER_FLOOR = 0.8
# A source counts as a galaxy above this size, which few bright stars reach.
_GALAXY_SIZE = 0.05


@dataclass(frozen=True)
class Measurement:
    """What `measure_image` found.

    Attributes
    ----------
    catalog : `~astropy.table.QTable`
        The shear table. Its ``meta`` records the version, settings and warnings.
    psf : object
        The PSF that was built, or the one that was given.
    estimator : `ShearEstimator` or `LinearShearEstimator`
        The estimator that made the table.
    shear : `MeanShear`
        The mean over the image.
    warnings : tuple of str
        Every reason found to doubt the result.
    seconds : dict
        The CPU time of each step.
    """

    catalog: QTable
    psf: PSFLike
    estimator: PeakEstimator
    shear: MeanShear
    warnings: tuple[str, ...]
    seconds: dict[str, float]
    _exposure: Exposure = field(repr=False)

    @property
    def data(self) -> np.ndarray:
        """A new array of the image without its sky, zero where it is masked."""
        return self._exposure.read().data

    @property
    def mask(self) -> np.ndarray:
        """A new array that is `True` at the pixels that were not used."""
        return self._exposure.read().bad

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Save to ``.asdf`` (catalogue, PSF and estimator), ``.fits`` or ``.ecsv``."""
        find_format(path)
        path = check_output(path, overwrite=overwrite)
        write_result(path, self.catalog, psf=self.psf, estimator=self.estimator)


def measure_image(
    data: ImageLike,
    catalog: CatalogLike | None = None,
    *,
    psf: PSFLike | None = None,
    error: ErrorLike | None = None,
    mask: ArrayLike | None = None,
    wcs: WCSLike | None = None,
    method: str = "calibrated",
    beta: float | None = None,
    n_max: int = 6,
    snr_min: float | None = None,
    size_min: float | None = None,
    noise: str = "auto",
    gain: float | None = None,
    saturation: float | None = None,
    psf_degree: int | None = None,
    background_box: int | None = DEFAULT_BOX,
    origin: float | None = None,
    shear_weights: np.ndarray | None = None,
    threads: int = 1,
) -> Measurement:
    """Subtract an image's sky, find its sources and PSF, and measure their shear.

    Parameters
    ----------
    data : array_like, `~astropy.units.Quantity` or `~astropy.nddata.NDData`
        The image, with or without its sky.
    catalog : `~photutils.segmentation.SourceCatalog` or table, optional
        The sources to report. By default, every peak above a S/N of 4.
    psf : optional
        Any PSF that `ShearEstimator` takes. By default it is built from the stars.
    error : float or array_like, optional
        1-sigma noise. By default it is measured from the sky.
    mask : array_like, optional
        Non-zero at bad pixels.
    wcs : optional
        With a celestial WCS, the shear is in sky axes.
    method : {"calibrated", "linear"}, optional
        `ShearEstimator`, or `LinearShearEstimator` trained on this image.
    beta, n_max : optional
        The estimator's scale in pixels and its order.
    snr_min, size_min, noise, gain : optional
        As for `ShearEstimator`.
    saturation : float, optional
        Pixels at or above this level, sky included, are masked with those around
        them. By default it is ``SATURATE`` in ``data.meta``; infinity masks none.
    psf_degree : int, optional
        The degree of the PSF's variation, as for `build_psf`.
    background_box : int or None, optional
        The scale in pixels on which the sky is followed. `None` subtracts no sky.
    origin : float, optional
        The coordinate of the first pixel's centre in ``catalog``. By default it is 1
        for SExtractor's columns and 0 for others, which is checked against the image.
    shear_weights : array_like, optional
        The ``weights`` of a trained `ShearEstimator`, instead of the fixed ones.
    threads : int, optional
        How many tiles to work on at once. It does not change the result.

    Returns
    -------
    measurement : `Measurement`
    """
    settings = Settings.picked_from(locals())
    whole_number("threads", threads, 1, MAX_THREADS)
    settings.kind._checked_weights(shear_weights, n_max)
    exposure = Exposure(data, psf=psf, error=error, mask=mask, wcs=wcs)
    if isinstance(data, NDData):
        exposure.saturation = read_saturation(data.meta)
    result = measure_exposure(
        exposure, catalog, settings, weights=shear_weights, threads=threads
    )
    for message in result.warnings:
        warnings.warn(message, ShapeletsWarning, stacklevel=2)
    return result


def measure_exposure(
    exposure: Exposure,
    catalog: CatalogLike | None,
    settings: Settings,
    *,
    weights: np.ndarray | None = None,
    train: bool = False,
    threads: int = 1,
    notes: tuple[str, ...] = (),
) -> Measurement:
    """Do the work of `measure_image`, keeping its warnings beside the ``notes``."""
    seconds: dict[str, float] = {}
    with collect_warnings() as own_notes, threadpool_limits(1):
        exposure = exposure.replace(wcs=celestial_wcs(exposure.wcs))
        psf, sources, estimator = exposure.psf, None, None
        if catalog is not None:
            sources = as_sources(
                catalog, exposure.shape, exposure.wcs, origin=settings.origin
            )
        if psf is not None:
            estimator = settings.make_estimator(psf, weights)
        with _timed(seconds, "masks"):
            level = settings.saturation or exposure.saturation
            exposure = mask_defects(
                exposure, level, from_header=not settings.saturation
            )
        with _timed(seconds, "background"):
            exposure = remove_sky(
                exposure,
                settings.background_box,
                trust_error=settings.noise != "auto",
                threads=threads,
            )
        finder = _Finder(exposure, settings, threads, seconds)
        if estimator is None:
            candidates = finder.find(_FIRST_FWHM)
            with _timed(seconds, "psf"):
                psf = build_psf(exposure, candidates, degree=settings.psf_degree)
                estimator = settings.make_estimator(psf, weights)
                exposure = mask_saturated_stars(exposure, psf.stars)
        peaks = finder.find(
            _choose_smoothing(estimator._setup.transfer.fwhm, estimator.beta)
        )
        if sources is not None:
            check_positions(sources, peaks, exposure.shape, catalog, settings.origin)
        with _timed(seconds, "shear"):
            sources = peaks if sources is None else sources
            if train or (estimator._needs_training and weights is None):
                estimator.train(exposure, sources, threads=threads)
            table = estimator.measure(exposure, sources, threads=threads)
            shear = mean_shear(table)
    messages = (*notes, *own_notes)
    stars = getattr(psf, "stars", None) if exposure.psf is None else None
    table.meta |= to_plain(
        {
            "n_stars": 0 if stars is None else stars["used"].sum(),
            "n_galaxies": _count_galaxies(table),
            "settings": asdict(settings) | {"weights": _digest(estimator.weights)},
            "warnings": messages,
        }
    )
    return Measurement(table, psf, estimator, shear, messages, seconds, exposure)


def _digest(weights: np.ndarray) -> str:
    """Return a short name for a set of weights, the same only for the same set."""
    return hashlib.sha256(weights.astype("<f8").tobytes()).hexdigest()[:12]


def _count_galaxies(table: QTable) -> int:
    """Count the sources that carry weight and are larger than the PSF."""
    has_weight = (table["r11"] != 0) | (table["r22"] != 0)
    return int(np.sum(has_weight & (table["size"] > _GALAXY_SIZE)))


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Yield a list that, on exit, holds each `ShapeletsWarning` once.

    Other warnings are issued again.
    """
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ShapeletsWarning)
        yield messages
    for item in caught:
        if not issubclass(item.category, ShapeletsWarning):
            warnings.warn_explicit(
                item.message, item.category, item.filename, item.lineno
            )
        elif str(item.message) not in messages:
            messages.append(str(item.message))


@contextmanager
def _timed(seconds: dict[str, float], step: str) -> Iterator[None]:
    start = time.process_time()
    yield
    seconds[step] = seconds.get(step, 0) + time.process_time() - start


@dataclass
class _Finder:
    """Detects again only if the smoothing that is asked for is much different."""

    exposure: Exposure
    settings: Settings
    threads: int
    seconds: dict[str, float]
    last: tuple[float, Sources] | None = None

    def find(self, fwhm: float) -> Sources:
        if self.last and abs(np.log(fwhm / self.last[0])) < np.log(_WIDTH_TOLERANCE):
            return self.last[1]
        floor = self.settings.snr_min or np.inf
        threshold = min(DEFAULT_THRESHOLD, _THRESHOLD_PER_FLOOR * floor)
        with _timed(self.seconds, "detection"):
            found = detect(
                self.exposure, fwhm=fwhm, threshold=threshold, threads=self.threads
            )
        self.last = fwhm, found
        return found


def _choose_smoothing(fwhm: float, beta: float) -> float:
    """Return the ``fwhm`` at which `detect` sees the peaks that the estimator sees."""
    variance = max(beta**2 - (fwhm / gaussian_sigma_to_fwhm) ** 2, 1)
    return np.sqrt(variance) / SIGMA_PER_FWHM

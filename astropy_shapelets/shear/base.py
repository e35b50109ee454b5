"""What the two estimators share: all but their features and weights."""

import warnings
from abc import ABC, abstractmethod
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from astropy.table import QTable
from numpy.typing import ArrayLike

from ..errors import InputError, ShapeletsWarning
from ..imaging.exposure import Frame, as_frame
from ..imaging.sources import Sources, as_sources
from ..imaging.wcs import celestial_wcs
from ..models.kernel.transfer import as_transfer
from .engine.band import MAX_BETA, choose_band
from .engine.image import MeasuredImage, measure_peaks, sum_moments
from .engine.noise.image import settle_noise
from .engine.noise.spectrum import SkyModel
from .engine.scan import Setup
from .features import Selection
from .table import make_shear_table

_MAX_ORDER = 10
_DEFAULT_SNR_MIN, _LOWEST_SNR_MIN = 5.0, 2.0
# With the pixel response. Below this, aliasing takes the bias past 0.2%.
_MIN_FWHM = 2.45
_MAX_OUTSIDE_SHARE = 0.005
_MAX_DISTORTION = 0.15


class PeakEstimator(ABC):
    """Measures weighted features of the deconvolved coefficients at every peak."""

    _method: str
    _features: type
    _weights: np.ndarray
    _psf: Any
    _noise: str | np.ndarray
    _setup: Setup
    _sky_model: SkyModel

    def __init__(
        self,
        psf: Any,
        *,
        beta: float | None = None,
        n_max: int = 6,
        snr_min: float | None = None,
        size_min: float | None = None,
        noise: str | ArrayLike = "auto",
        gain: float | None = None,
    ) -> None:
        if not isinstance(n_max, Integral) or not 2 <= n_max <= _MAX_ORDER:
            raise InputError(
                f"n_max must be an integer from 2 to {_MAX_ORDER}, not {n_max!r}"
            )
        snr_min = _checked("snr_min", snr_min, _LOWEST_SNR_MIN, np.inf)
        selection = Selection(
            snr_min or _DEFAULT_SNR_MIN, _checked("size_min", size_min or None, 0, 1)
        )
        self._noise = _checked_noise(noise)
        transfer = as_transfer(psf)
        band = choose_band(
            transfer, _checked("beta", beta, 0, MAX_BETA), int(n_max) // 2 * 2
        )
        self._psf = psf.copy() if hasattr(psf, "copy") else np.array(psf)
        self._setup = Setup(
            transfer, band, selection, _checked("gain", gain, 0, np.inf), self._features
        )
        self._sky_model = SkyModel(transfer)

    @property
    @abstractmethod
    def n_trained(self) -> int:
        """The number of peaks that `train` has learnt from."""

    @staticmethod
    @abstractmethod
    def _summarise(features: Any, wanted: np.ndarray) -> Any:
        """Return training sums, which can be added, over the wanted peaks."""

    @abstractmethod
    def _learn(self, parts: list[Any]) -> None:
        """Add training sums, and update the weights."""

    @abstractmethod
    def _get_state(self) -> dict[str, Any]:
        """Return all that defines the estimator, as plain values and arrays."""

    @classmethod
    @abstractmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        """Rebuild an estimator from `_get_state`."""

    def __reduce__(self) -> tuple[Any, ...]:
        # Leaves the cached filters behind.
        return self._from_state, (self._get_state(),)

    def _prepared(self, frame: Frame) -> Frame:
        return frame

    def _settings(self) -> dict[str, Any]:
        settings = ("psf", "beta", "n_max", "snr_min", "size_min", "noise", "gain")
        return {name: getattr(self, name) for name in settings}

    @property
    def psf(self) -> Any:
        """The PSF, as it was given."""
        return self._psf

    @property
    def beta(self) -> float:
        """The scale of the basis, in pixels."""
        return self._setup.band.beta

    @property
    def n_max(self) -> int:
        """The highest order used; odd orders carry no shear."""
        return self._setup.band.n_max

    @property
    def snr_min(self) -> float:
        """The S/N at which the weight starts to rise."""
        return self._setup.selection.snr_min

    @property
    def size_min(self) -> float | None:
        """The size at which the weight starts to rise, if there is such a cut."""
        return self._setup.selection.size_min

    @property
    def noise(self) -> str | np.ndarray:
        """How the noise is found: "auto", "white" or its autocorrelation."""
        return self._noise

    @property
    def gain(self) -> float | None:
        """Electrons per unit of the data, if given."""
        return self._setup.gain

    def __repr__(self) -> str:
        noise = repr(self.noise) if isinstance(self.noise, str) else "<array>"
        return (
            f"<{type(self).__name__}(beta={self.beta:.3g}, n_max={self.n_max}, "
            f"snr_min={self.snr_min:g}, noise={noise}, n_trained={self.n_trained})>"
        )

    def train(
        self,
        data: Any,
        catalog: Any = None,
        *,
        error: Any = None,
        mask: Any = None,
        threads: int = 1,
    ) -> Self:
        """Learn minimum-variance weights from an image, sheared or not.

        Calls accumulate. Training lowers the variance and leaves the calibration
        alone: the weights leave their starting values only as fast as the number of
        sources allows without overfitting. The arguments are those of `measure`.

        Returns
        -------
        self
        """
        frame = self._prepared(as_frame(data, error, mask))
        sources = None
        if catalog is not None:
            sources = as_sources(catalog, frame.shape, celestial_wcs(frame.wcs))
        noise = settle_noise(
            frame, self._noise, self._sky_model, _checked_threads(threads)
        )
        parts = sum_moments(
            self._setup, frame, noise, sources, self._summarise, threads
        )
        if parts:
            self._learn(parts)
        return self

    def measure(
        self,
        data: Any,
        catalog: Any = None,
        *,
        error: Any = None,
        mask: Any = None,
        wcs: Any = None,
        threads: int = 1,
    ) -> QTable:
        """Measure every source in an image.

        Parameters
        ----------
        data : array_like, `~astropy.units.Quantity` or `~astropy.nddata.NDData`
            The image, with the background subtracted. It is read a tile at a time.
        catalog : `~photutils.segmentation.SourceCatalog` or table, optional
            The rows of the result. Each peak counts once, in the segment that holds
            it or at the nearest position. By default each peak is a row.
        error : float or array_like, optional
            The 1-sigma noise of a pixel.
        mask : array_like, optional
            True for bad pixels. NaN is masked too.
        wcs : astropy or gwcs WCS, optional
            Puts ``e`` and ``r`` in sky axes, north up and east left, and adds ``ra``
            and ``dec``. An NDData's own is used by default.
        threads : int, optional
            The number of cores to use. The result does not depend on it.

        Returns
        -------
        table : `~astropy.table.QTable`
            Columns ``label, x, y, snr, e1, e2, r11, r12, r21, r22, flags, size,
            n_peaks``. ``meta`` holds the frame, the settings, the noise that was used
            and ``outside_share``, the share of the weight in no row of the catalogue.

        Warns
        -----
        ShapeletsWarning
            If the image is undersampled, ``error`` disagrees with the sky, or the
            catalogue misses enough sources to bias the shear.
        """
        frame = self._prepared(as_frame(data, error, mask, wcs))
        wcs = celestial_wcs(frame.wcs)
        sources = None if catalog is None else as_sources(catalog, frame.shape, wcs)
        noise = settle_noise(
            frame, self._noise, self._sky_model, _checked_threads(threads)
        )
        result = measure_peaks(
            self._setup, frame, noise, self._weights, sources, wcs, threads
        )
        self._warn_of_doubts(result)
        meta = {
            "method": self._method,
            "beta": self.beta,
            "n_max": self.n_max,
            "snr_min": self.snr_min,
            "size_min": self.size_min or 0.0,
            "n_trained": self.n_trained,
            "psf_fwhm": self._setup.transfer.fwhm,
            "outside_share": result.outside_share,
            **noise.summary(),
            "inverse_gain": result.inverse_gain,
        }
        return _tabulate(result, sources, wcs, meta)

    def _warn_of_doubts(self, result: MeasuredImage) -> None:
        band, fwhm = self._setup.band, self._setup.transfer.fwhm
        doubts = []
        if fwhm < _MIN_FWHM:
            doubts.append(
                f"the image is undersampled (PSF FWHM {fwhm:.2f} pixels, under "
                f"{_MIN_FWHM:g}): aliasing can bias the shear, by 0.3% just below "
                "that and by a percent or more under 2 pixels; "
                "combine dithered exposures on a finer grid"
            )
        if band.beta < 0.9 * band.smallest_beta:
            doubts.append(
                f"the basis is undersampled at beta = {band.beta:g}, which biases the "
                f"shear; raise beta to {band.smallest_beta:.2f} or lower n_max"
            )
        if result.outside_share > _MAX_OUTSIDE_SHARE:
            doubts.append(
                f"{result.outside_share:.1%} of the shear weight lies outside the "
                "catalogue. Unless sources were left out by position alone, that "
                "biases the shear; detect deeper, raise snr_min, or pass no catalogue"
            )
        if result.distortion > _MAX_DISTORTION:
            doubts.append(
                f"the WCS shears the pixels by {result.distortion:.2f}, more than beta "
                "allows for, which can bias the shear; resample to square pixels"
            )
        for doubt in doubts:
            warnings.warn(doubt, ShapeletsWarning, stacklevel=3)


def _tabulate(
    result: MeasuredImage, sources: Sources | None, wcs: Any, meta: dict[str, Any]
) -> QTable:
    rows = result.rows
    label = np.arange(1, len(rows.x) + 1) if sources is None else sources.label
    return make_shear_table(
        label=label,
        x=rows.x,
        y=rows.y,
        snr=rows.snr,
        e=rows.e,
        r=rows.r,
        flags=rows.flags,
        wcs=wcs,
        meta=meta,
        extra={"size": rows.size, "n_peaks": rows.n_peaks},
    )


def _checked(name: str, value: Any, low: float, high: float) -> float | None:
    if value is None:
        return None
    if not isinstance(value, Real) or not (
        0 < float(value) < np.inf and low <= float(value) <= high
    ):
        limits = f"above {low:g}" if high == np.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be a plain number {limits}, not {value!r}")
    return float(value)


def _checked_threads(threads: int) -> int:
    if not isinstance(threads, Integral) or threads < 1:
        raise InputError(f"threads must be a positive integer, not {threads!r}")
    return threads


def _checked_noise(noise: Any) -> str | np.ndarray:
    if isinstance(noise, str) and noise in ("auto", "white"):
        return noise
    acf = np.array([] if isinstance(noise, str) else noise, dtype=float)
    if acf.ndim == 2 and acf.shape[0] % 2 and acf.shape[1] % 2:
        centre = acf[acf.shape[0] // 2, acf.shape[1] // 2]
        if centre > 0 and centre == np.abs(acf).max():
            return (acf + acf[::-1, ::-1]) / (2 * centre)
    found = repr(noise) if acf.ndim < 2 else f"this array of shape {acf.shape}"
    raise InputError(
        "noise must be 'auto', 'white' or an autocorrelation with odd sides and its "
        f"peak in the centre, not {found}; the noise's level is given as error"
    )

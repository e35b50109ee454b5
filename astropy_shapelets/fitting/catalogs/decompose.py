"""Decompose every source of a catalogue into one table."""

from enum import IntFlag
from typing import NamedTuple

import numpy as np
from astropy import units as u
from astropy.table import QTable
from numpy.typing import ArrayLike

from ..._typing import CatalogLike, ErrorLike, ImageLike, PSFLike, WCSLike
from ..._version import __version__
from ...core.indexing import resized, to_square
from ...errors import InputError
from ...imaging.exposure import Exposure, Pixels
from ...imaging.sources import Sources, as_sources
from ...imaging.tiles import Region, Tile, box_around
from ...imaging.wcs import celestial_wcs, sky_position
from ...models.kernel.adaptive import Gaussian
from ...models.quantities import Unit, with_unit
from ..decompose import MIN_SNR, Request, fit_source
from ..linear.solver import DOUBTFUL, Fit
from ..observations import psf_in_pixels
from ..source import estimate_noise, measure_source
from .morphology import INDICES, MOMENTS, measure_morphology
from .neighbors import Neighbors

__all__ = ["DecompositionFlag", "decompose_catalog"]

# Half-widths of the box in pixels: enough for most sources, and a bound on the time.
_FIRST_RADIUS, _MAX_RADIUS = 24.0, 256.0
# In the source's Gaussian sigmas: the box that is fitted, and the part flags watch.
_BOX, _CORE = 8.0, 3.0
# The residuals then hold as much power again as the noise.
_POOR_CHI2 = 2.0


class DecompositionFlag(IntFlag):
    """Why a source was not decomposed, or what to doubt in one that was."""

    BAD_POSITION = 1
    """The position is not finite or lies off the image. Not measured."""
    NO_DATA = 2
    """The source is masked, or its pixels are all zero. Not measured."""
    UNDETERMINED = 4
    """The pixels or the PSF cannot support the order and scale. Not measured."""
    LOW_SNR = 8
    """The S/N is under 5, so noise sets the centre and scale."""
    EDGE = 16
    """The source runs off the image."""
    MASKED = 32
    """There are bad pixels on the source."""
    BLENDED = 64
    """A neighbour covers part of the source, and was masked."""
    POOR_FIT = 128
    """The reduced chi-squared is above 2."""
    BAD_MOMENTS = 256
    """The model's flux or second moments are not positive."""


class _Cutout(NamedTuple):
    region: Region
    pixels: Pixels
    source: Gaussian
    snr: float
    flags: DecompositionFlag


class _Row(NamedTuple):
    fit: Fit | None
    values: dict[str, float]
    flags: DecompositionFlag


def decompose_catalog(
    data: ImageLike,
    catalog: CatalogLike | None = None,
    *,
    n_max: int | None = None,
    beta: float | None = None,
    error: ErrorLike | None = None,
    mask: ArrayLike | None = None,
    psf: PSFLike | None = None,
    wcs: WCSLike | None = None,
    integrate_pixels: bool = False,
) -> QTable:
    """Decompose each source as `decompose` does, with its neighbours masked.

    Parameters
    ----------
    data, error, mask
        As for `decompose`. A ``SourceCatalog`` does not supply them.
    catalog : `~photutils.segmentation.SourceCatalog` or table, optional
        By default the sources are found for you.
    n_max, beta : optional
        One order or scale for all. By default each source gets its own, with an order
        of at least 2.
    psf : optional
        Deconvolve this PSF, taken at each source's position.
    wcs : optional
        Adds ``ra, dec``, and places a catalogue that has only those. Sizes and shapes
        stay in pixel axes.
    integrate_pixels : bool
        As for `decompose`.

    Returns
    -------
    table : `~astropy.table.QTable`
        One row for each source, in order; see :ref:`catalog-columns`. A source that
        cannot be measured has NaN values and a `DecompositionFlag` in ``flags``.
    """
    request = Request(
        n_max, beta, psf, integrate_pixels, False, n_min=2, max_condition=DOUBTFUL
    )
    exposure = Exposure(data, error=error, mask=mask, wcs=wcs)
    psf_in_pixels(psf, exposure.shape[1] / 2, exposure.shape[0] / 2)
    if catalog is None:
        from ...imaging.detection import detect

        catalog = detect(exposure)
    sources = as_sources(catalog, exposure.shape, exposure.wcs)
    neighbors = Neighbors(catalog, sources)
    rows = [
        _measure(exposure, sources, neighbors, i, request) for i in range(len(sources))
    ]
    table = _tabulate(rows, sources, exposure.unit, request.n_max or 0)
    if (sky := celestial_wcs(exposure.wcs)) is not None:
        ra, dec = sky_position(sky, sources.x, sources.y)
        table.add_columns([ra * u.deg, dec * u.deg], [3, 3], ["ra", "dec"])
    table.meta.update(
        version=__version__, has_psf=psf is not None, binned=bool(integrate_pixels)
    )
    return table


def _measure(
    exposure: Exposure,
    sources: Sources,
    neighbors: Neighbors,
    row: int,
    request: Request,
) -> _Row:
    x, y = float(sources.x[row]), float(sources.y[row])
    if not Tile.whole(exposure.shape).depth(sources.x[row], sources.y[row]) >= 0:
        return _Row(None, {}, DecompositionFlag.BAD_POSITION)
    cutout = _cut_out(exposure, x, y, neighbors, row, request)
    if cutout is None:
        return _Row(None, {}, DecompositionFlag.NO_DATA)
    flags, values = cutout.flags, {"snr": cutout.snr}
    try:
        fit = fit_source(cutout.pixels, cutout.region, cutout.source, request, True)
    except (InputError, np.linalg.LinAlgError):
        return _Row(None, values, flags | DecompositionFlag.UNDETERMINED)
    values |= measure_morphology(fit) | fit.statistics()
    values |= {"x_0": fit.basis.x, "y_0": fit.basis.y, "beta": fit.basis.beta}
    if fit.reduced_chi2 > _POOR_CHI2:
        flags |= DecompositionFlag.POOR_FIT
    if not (values["flux"] > 0 and np.isfinite(values["ellipticity"])):
        flags |= DecompositionFlag.BAD_MOMENTS
    return _Row(fit, values, flags)


def _cut_out(
    exposure: Exposure,
    x: float,
    y: float,
    neighbors: Neighbors,
    row: int,
    request: Request,
) -> _Cutout | None:
    """Grow a box until it holds the source; `None` if there is nothing to fit."""
    radius = _FIRST_RADIUS
    while True:
        region = box_around(x, y, radius, exposure.shape)
        pixels = exposure.read(region)
        bad, (own, others) = pixels.bad, neighbors.split(row, region, pixels)
        pixels = Pixels(pixels.data * ~others, pixels.error, bad | others)
        if not pixels.data.any():
            return None
        if pixels.error is None:
            pixels = pixels._replace(error=estimate_noise(pixels))
        y_0, x_0 = (axis.start for axis in region)
        # A Gaussian much wider than the footprint has latched on to something else.
        largest = 3 + np.sqrt(own.sum())
        source, snr = measure_source(pixels, x - x_0, y - y_0, True, largest=largest)
        source = source._replace(x=source.x + x_0, y=source.y + y_0)
        needed = min(request.radius(source, _BOX), _MAX_RADIUS)
        if needed <= radius:
            break
        radius = np.ceil(needed) + 2
    rows, columns = np.mgrid[region]
    core = source.radius_squared(columns, rows) < _CORE**2
    if np.all(bad[np.hypot(columns - x, rows - y) < 2]) and np.mean(bad[core]) > 0.5:
        return None
    center = np.array([source.x, source.y]) + 0.5
    room = np.minimum(center, exposure.shape[::-1] - center)
    sigmas = np.sqrt(np.diag(source.covariance))
    raised = {
        DecompositionFlag.LOW_SNR: snr < MIN_SNR,
        DecompositionFlag.EDGE: np.any(room < _CORE * sigmas),
        DecompositionFlag.MASKED: bad[core].any(),
        DecompositionFlag.BLENDED: others[core].any(),
    }
    flags = DecompositionFlag(sum(flag for flag, applies in raised.items() if applies))
    return _Cutout(region, pixels, source, snr, flags)


def _tabulate(rows: list[_Row], sources: Sources, unit: Unit, n_max: int) -> QTable:
    orders = np.array([row.fit.basis.n_max if row.fit else -1 for row in rows], int)
    n_max = int(orders.max(initial=n_max))
    squares = np.full((2, len(rows), n_max + 1, n_max + 1), np.nan)
    for i, (fit, *_) in enumerate(rows):
        if fit is not None:
            vectors = np.stack([fit.vector, np.sqrt(np.diag(fit.covariance))])
            squares[:, i] = to_square(resized(vectors, n_max))

    def column(name: str) -> np.ndarray:
        values = np.array([row.values.get(name, np.nan) for row in rows], float)
        return with_unit(values, unit if name.startswith("flux") else None)

    table = QTable({"label": sources.label, "x": sources.x, "y": sources.y})
    table["n_max"] = orders
    for name in ("x_0", "y_0", "beta"):
        table[name] = column(name)
    table["coefficients"], table["coefficients_err"] = with_unit(squares, unit)
    with_errors = [name + end for name in MOMENTS for end in ("", "_err")]
    for name in (*with_errors, *INDICES, "snr", "chi2", "dof", "reduced_chi2"):
        table[name] = column(name)
    table["flags"] = np.array([row.flags for row in rows], np.int32)
    return table

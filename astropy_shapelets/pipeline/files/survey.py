"""Measure files, one or thousands, in this process or on Dask."""

import os
import sys
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from io import StringIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import QTable
from astropy.utils.console import ProgressBar

from ..._typing import PathLike
from ...errors import InputError, warn
from ...io.images.chips import Chip
from ...io.images.layout import HduKey
from ...io.images.read import ImageFiles
from ...io.results import read_entry, to_plain
from ...lensing.dataset import ShearSource
from ...lensing.mean import MeanShear, mean_shear
from ...validation import whole_number
from ..records import collect_warnings
from ..settings import MAX_THREADS, Settings
from .cluster import Runner
from .dataset import Share, merge_shares, run_into_dataset
from .folder import OutputFolder
from .job import LOST_PAGES, Job, learn_weights, run_job
from .merge import merge_catalogs
from .plan import PerImage, absolute, list_jobs, place_in_one_file, place_outputs

if TYPE_CHECKING:
    from distributed import Client

__all__ = ["RunSummary", "measure_files"]

# More would scroll the heading off a terminal.
_FAILURES_LISTED = 10


@dataclass(frozen=True)
class RunSummary:
    """What `measure_files` did.

    Attributes
    ----------
    catalog : `~astropy.table.QTable` or `ShearDataset`
        All sources. If they come from several images or chips, the column ``image``
        says which.
    shear : `MeanShear`
        Their mean shear.
    path : `~pathlib.Path`
        The file that holds ``catalog``.
    measured, reused : tuple of str
        The images measured now, and those whose results were up to date.
    failures : dict
        Why each image or chip that is not in ``catalog`` was left out, and why any
        summary page could not be made.
    warnings : tuple of str
        Every reason found to doubt the result.

    Examples
    --------
    >>> from astropy.io import fits
    >>> from astropy_shapelets import measure_files, simulate_field
    >>> field = simulate_field((300, 300), seed=1)
    >>> fits.writeto("field.fits", field.data)
    >>> fits.writeto("psf.fits", field.psf_image())
    >>> summary = measure_files("field.fits", "shear.ecsv", psf="psf.fits")
    >>> print(summary.path.name, summary.measured, summary.failures)
    shear.ecsv ('field.fits',) {}
    """

    catalog: ShearSource
    shear: MeanShear
    path: Path
    measured: tuple[str, ...]
    reused: tuple[str, ...]
    failures: dict[str, str]
    warnings: tuple[str, ...]


def measure_files(
    images: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    hdu: HduKey | None = None,
    error: PerImage = None,
    variance: PerImage = None,
    weight: PerImage = None,
    mask: PerImage = None,
    mask_bits: int | None = None,
    psf: PerImage = None,
    psf_oversampling: float | None = None,
    psf_lacks_pixel: bool = False,
    psf_chip: int | str | None = None,
    catalog: PerImage = None,
    decimal: str | None = None,
    pixel_axes: bool = False,
    band: str | Sequence[str] | None = None,
    zero_point: float | Sequence[float] | None = None,
    joint: bool = False,
    shear_bands: Collection[str] | None = None,
    aperture: float | None = None,
    train: bool = False,
    shear_weights: PathLike | np.ndarray | None = None,
    format: str | None = None,
    plot: PathLike | bool = False,
    overwrite: bool = False,
    threads: int = 1,
    workers: int | None = None,
    scheduler: "str | Client | None" = None,
    progress: bool = True,
    **settings: Any,
) -> RunSummary:
    """Measure the shear in image files, as ``astropy-shapelets measure`` does.

    Parameters
    ----------
    images : path-like or list of them
        FITS files, or Roman's ASDF. Each science extension of each is measured.
    output : path-like
        For one image or a ``joint`` run, a ``.asdf``, ``.fits``, ``.ecsv`` or
        ``.parquet`` file. Otherwise a folder, which gets a result for each image and a
        merged catalogue. Results in it that are up to date are not made again.
    hdu, mask_bits : optional
        As for `read_image`.
    error, variance, weight, mask, psf, catalog : path-like or list, optional
        One file for all images, or one for each. In a name, ``{dir}`` and ``{stem}``
        stand for the image's folder and its name without suffixes.
    psf_oversampling : float, optional
        Samples of a PSF image for each pixel of the image.
    psf_lacks_pixel : bool, optional
        The PSF file is an optical model, to which the pixel response must be added.
    psf_chip : int or str, optional
        Which of a file's PSFs to use, as for `read_psf`. By default each image's header
        and layout decide.
    decimal : {".", ","}, optional
        As for `read_catalog`.
    pixel_axes : bool, optional
        Give the shear in pixel axes even if there is a WCS. With ``joint``, the images
        must then share one pixel grid.
    band : str or list, optional
        One for all images, or one for each; it names the flux columns. With ``joint``
        it comes by default from each header.
    zero_point : float or list, optional
        Likewise, the AB magnitude of a source whose pixels sum to 1. By default it
        comes from each header. With one, fluxes are in nJy.
    joint : bool, optional
        The images show the same sky: make one catalogue of them all, as
        `measure_exposures` does, in one ``output`` file. A run that is stopped goes on
        from where it was when it is started again.
    shear_bands, aperture : optional
        As for `measure_exposures`; they need ``joint``.
    train : bool, optional
        Learn the estimator's weights on the first image that can be measured, and
        use them for all. The linear method always does; the calibrated one otherwise
        uses its fixed weights.
    shear_weights : path-like or array_like, optional
        Use these weights, or those of the estimator in an earlier ASDF result.
    format : {"asdf", "fits", "ecsv", "parquet"}, optional
        The format of the files in an output folder; ASDF by default. With "parquet"
        the merged catalogue is a `ShearDataset`, which the workers write and no
        process holds, and each image's own result is in ASDF.
    plot : bool or path-like, optional
        Draw a summary page beside each result, or to this file.
    overwrite : bool, optional
        Replace existing results, even those that are up to date.
    threads : int, optional
        Threads within each image.
    workers : int, optional
        Start a local Dask cluster with this many processes.
    scheduler : str or `distributed.Client`, optional
        Use an existing Dask cluster, whose workers see the same files.
    progress : bool, optional
        Show a progress bar, if there are several images and stderr is a terminal.
    **settings
        The options of `measure_image` from ``method`` to ``mend_psf``.

    Returns
    -------
    summary : `RunSummary`
        The catalogue, its mean shear, and what was measured, reused or left out.

    Raises
    ------
    InputError
        If no image can be measured. Otherwise a bad image only gives a warning.

    See Also
    --------
    measure_image : Measure an image that is already in memory.

    Examples
    --------
    Two fields with a shear of ``g1 = 0.1``, whose results go into one folder:

    >>> from astropy.io import fits
    >>> from astropy_shapelets import measure_files, simulate_field
    >>> for seed in (1, 2):
    ...     field = simulate_field((512, 512), shear=(0.1, 0), seed=seed)
    ...     fits.writeto(f"field{seed}.fits", field.data)
    >>> fits.writeto("psf.fits", field.psf_image())
    >>> summary = measure_files(["field1.fits", "field2.fits"], "shear", psf="psf.fits")
    >>> print(f"g1 = {summary.shear.g1:.2f} +- {summary.shear.g1_err:.2f}")
    g1 = 0.10 +- 0.03
    >>> print(summary.path.name)
    merged.asdf
    """
    whole_number("threads", threads, 1, MAX_THREADS)
    chosen = Settings(**settings)
    weights = _read_weights(shear_weights, chosen)
    chosen.kind._checked_weights(weights, chosen.n_max)
    runner = Runner(workers, scheduler)
    template = Job(
        name="",
        files=ImageFiles("", hdu=hdu, mask_bits=mask_bits),
        output=absolute(output),
        settings=chosen,
        psf_oversampling=psf_oversampling,
        psf_lacks_pixel=psf_lacks_pixel,
        psf_chip=Chip().chosen(psf_chip).choice,
        decimal=decimal,
        pixel_axes=pixel_axes,
        weights=weights,
        overwrite=overwrite,
        threads=threads,
    )
    noise = {"error": error, "variance": variance, "weight": weight}
    files = noise | {"mask": mask, "psf": psf, "catalog": catalog}
    jobs = list_jobs(template, images, band=band, zero_point=zero_point, **files)
    if joint:
        jobs = place_in_one_file(jobs, output, format, plot)
        cluster = None if workers is None and scheduler is None else runner
        summary = _run_jointly(jobs, shear_bands, aperture, train, cluster)
    elif shear_bands is not None or aperture is not None:
        raise InputError("shear_bands and aperture need joint (--joint)")
    else:
        jobs, folder = place_outputs(jobs, output, format, plot)
        needs_weights = chosen.kind._needs_training and weights is None
        with runner:
            if train or (needs_weights and len(jobs) > 1):
                weights = _train(jobs, folder, runner)
                jobs = [replace(job, weights=weights) for job in jobs]
            summary = _run(jobs, folder, runner, progress)
    left_out = [f"{name} was left out: {why}" for name, why in summary.failures.items()]
    for message in (*left_out, *summary.warnings):
        warn(message)
    return summary


def _run_jointly(
    jobs: list[Job],
    shear_bands: Collection[str] | None,
    aperture: float | None,
    train: bool,
    runner: Runner | None,
) -> RunSummary:
    from ..joint.files import measure_jointly

    result, failures = measure_jointly(jobs, shear_bands, aperture, train, runner)
    meta = result.catalog.meta
    told = tuple(f"{name} was left out:" for name in failures)
    return RunSummary(
        catalog=result.catalog,
        shear=result.shear,
        path=jobs[0].output,
        measured=tuple(each["name"] for each in meta["exposures"] if each["used"]),
        reused=(),
        failures=failures,
        warnings=tuple(text for text in meta["warnings"] if not text.startswith(told)),
    )


def _read_weights(
    source: PathLike | np.ndarray | None, settings: Settings
) -> np.ndarray | None:
    if not isinstance(source, str | os.PathLike):
        return None if source is None else np.array(source, dtype=float)
    estimator = read_entry(source, "estimator")
    if isinstance(estimator, list):
        estimator = next((item for item in estimator if item is not None), None)
    if not isinstance(estimator, settings.kind):
        raise InputError(
            f"the estimator in {source} is not of the {settings.method} method; check "
            "--method"
        )
    return estimator.weights


def _train(jobs: list[Job], folder: OutputFolder | None, runner: Runner) -> np.ndarray:
    if folder and (weights := folder.read_weights(jobs)) is not None:
        return weights
    failures = {}
    for job in jobs:
        [(_, result)] = runner.run(learn_weights, [job])
        if not isinstance(result, InputError):
            if folder:
                folder.write_weights(job, result)
            return result
        failures[job.name] = str(result)
    raise _explain_total_failure(failures)


def _run(
    jobs: list[Job], folder: OutputFolder | None, runner: Runner, progress: bool
) -> RunSummary:
    results: dict[str, Any] = dict.fromkeys(job.name for job in jobs)
    task: Callable[[Job], object] = run_job
    if folder and folder.is_dataset:
        task = partial(run_into_dataset, folder)
    elif folder:
        results = {job.name: folder.read_finished(job) for job in jobs}
    reused = tuple(name for name, table in results.items() if table is not None)
    pending = [job for job in jobs if results[job.name] is None]
    stream = sys.stderr if progress and len(pending) > 1 else StringIO()
    with ProgressBar(len(pending), file=stream) as bar:
        for index, result in runner.run(task, pending):
            results[pending[index].name] = result
            bar.update()
    failures = {n: str(r) for n, r in results.items() if isinstance(r, InputError)}
    tables = {name: t for name, t in results.items() if isinstance(t, QTable)}
    shares = {name: s for name, s in results.items() if isinstance(s, Share)}
    tables |= {name: share.empty for name, share in shares.items()}
    reused += tuple(name for name, share in shares.items() if share.is_reused)
    if not tables:
        raise _explain_total_failure(failures)
    lost_pages: dict[str, str] = {}
    for each in tables.values():
        lost_pages |= each.meta.pop(LOST_PAGES, {})
    table: ShearSource = next(iter(tables.values()))
    if folder and folder.is_dataset:
        table = merge_shares(folder.merged, shares, to_plain(failures))
    elif folder:
        table = merge_catalogs(tables, to_plain(failures))
        folder.write_merged(table)
    with collect_warnings() as notes:
        shear = mean_shear(table)
    return RunSummary(
        catalog=table,
        shear=shear,
        path=folder.merged if folder else jobs[0].output,
        measured=tuple(name for name in tables if name not in reused),
        reused=reused,
        failures=dict(table.meta.get("failures", {})) | lost_pages,
        warnings=tuple(dict.fromkeys([*table.meta["warnings"], *notes])),
    )


def _explain_total_failure(failures: dict[str, str]) -> InputError:
    if len(failures) == 1:
        return InputError(*failures.values())
    lines = [f"{name}: {reason}" for name, reason in failures.items()]
    heading = f"none of the {len(lines)} images could be measured"
    return InputError("\n  ".join([heading, *lines[:_FAILURES_LISTED]]))

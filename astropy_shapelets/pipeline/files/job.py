"""Measure one FITS file, chip by chip, and write its result."""

import hashlib
import json
import os
import threading
from collections.abc import Iterator
from dataclasses import asdict, astuple, dataclass, replace
from pathlib import Path

import numpy as np
from astropy.table import QTable, Table

from ..._typing import CatalogLike, PathLike
from ..._version import __version__
from ...errors import InputError
from ...imaging.exposure import Exposure
from ...imaging.sources import as_sources, has_pixel_positions, has_sky_positions
from ...io.catalogs.read import CHIP_COLUMN, read_catalog
from ...io.images.header import read_saturation
from ...io.images.layout import ImageHdu, find_place, split_hdu_suffix
from ...io.images.read import ImageFile, ImageFiles, open_image
from ...io.psf.read import read_psf
from ...io.results import check_output, to_plain, write_figure, write_result
from ...plot import plot_summary
from ..measure import measure_exposure
from ..measurement import Measurement
from ..records import collect_warnings
from ..settings import Settings
from .merge import merge_catalogs

# Python's warning filters belong to the whole process, so a worker with several
# threads could not tell which image a warning was about.
_ONE_JOB_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Job:
    """Everything needed to turn one file into one result, on any machine.

    ``name`` identifies the image in messages and merged catalogues. A
    ``shared_catalog`` serves other images too. ``plot`` is where the summary page
    goes; each chip of several adds its HDU number to the name.
    """

    name: str
    files: ImageFiles
    output: Path
    settings: Settings
    psf: PathLike | None = None
    psf_oversampling: float | None = None
    psf_lacks_pixel: bool = False
    catalog: PathLike | None = None
    shared_catalog: bool = False
    decimal: str | None = None
    pixel_axes: bool = False
    weights: np.ndarray | None = None
    plot: Path | None = None
    overwrite: bool = False
    threads: int = 1

    def list_inputs(self) -> dict[str, str | float]:
        """Return the names of the input files, and how they are to be read."""
        names = "psf psf_oversampling psf_lacks_pixel catalog decimal pixel_axes"
        own = {name: getattr(self, name) or None for name in names.split()}
        inputs = asdict(self.files) | own
        return to_plain({k: v for k, v in inputs.items() if v is not None})

    def list_paths(self) -> list[Path]:
        """Return the files that are read."""
        names = [*astuple(replace(self.files, hdu=None)), self.catalog, self.psf]
        return [
            split_hdu_suffix(n)[0] for n in names if isinstance(n, str | os.PathLike)
        ]

    def make_fingerprint(self) -> str:
        """Return a digest that changes with anything that can change the result."""
        stats = [p.stat() if os.path.exists(p) else None for p in self.list_paths()]
        stamps = [stat and (stat.st_size, stat.st_mtime_ns) for stat in stats]
        shared = self.shared_catalog and self.catalog is not None
        state = [__version__, self.name, self.list_inputs(), stamps, shared]
        state += [asdict(self.settings), self.weights]
        return hashlib.sha256(json.dumps(to_plain(state)).encode()).hexdigest()[:32]


def run_job(job: Job) -> QTable:
    """Measure a file and write the result; return its catalogue.

    Of several chips, one that fails is listed in ``meta["failures"]``.
    """
    run = job.make_fingerprint()
    catalogs, failures, psfs, estimators = {}, {}, [], []
    with _ONE_JOB_AT_A_TIME, open_image(job.files) as image:
        pages = {chip.index: _name_page(job, image, chip) for chip in image.chips}
        for chip, result in _measure_chips(job, image, train=False):
            name = job.name if len(image.chips) == 1 else f"{job.name}[{chip.index}]"
            psfs.append(getattr(result, "psf", None))
            estimators.append(getattr(result, "estimator", None))
            if isinstance(result, InputError):
                failures[name] = to_plain(str(result))
                continue
            result.catalog.meta["inputs"] = job.list_inputs() | {"hdu": chip.index}
            catalogs[name] = result.catalog
            if page := pages[chip.index]:
                write_figure(page, plot_summary(result))
        if not catalogs:
            raise InputError(next(iter(failures.values())))
        if len(image.chips) == 1:
            table, models = catalogs[name], {"psf": psfs[0], "estimator": estimators[0]}
        else:
            table = merge_catalogs(catalogs, failures)
            models = {"psf": psfs, "estimator": estimators}
        table.meta |= {"run": run, "plotted": job.plot is not None}
        write_result(job.output, table, **models)
    return table


def learn_weights(job: Job) -> np.ndarray:
    """Train the estimator on the first chip of a file that can be measured."""
    with _ONE_JOB_AT_A_TIME, open_image(job.files) as image:
        for _, result in _measure_chips(replace(job, catalog=None), image, train=True):
            if isinstance(result, Measurement):
                return result.estimator.weights
            problem = result
    raise problem


def _measure_chips(
    job: Job, image: ImageFile, *, train: bool
) -> Iterator[tuple[ImageHdu, Measurement | InputError]]:
    with collect_warnings() as notes:
        table = None
        if job.catalog is not None:
            table = read_catalog(job.catalog, decimal=job.decimal)
    for chip in image.chips:
        try:
            with collect_warnings() as own_notes:
                exposure, catalog = _read_chip(job, image, chip, table)
            result = measure_exposure(
                exposure,
                catalog,
                job.settings,
                weights=job.weights,
                train=train,
                threads=job.threads,
                notes=(*notes, *own_notes),
            )
            yield chip, result
        except InputError as error:
            yield chip, error
        image.release()


def _read_chip(
    job: Job, image: ImageFile, chip: ImageHdu, table: Table | None
) -> tuple[Exposure, CatalogLike | None]:
    """Return a chip with its PSF, and its part of the catalogue."""
    exposure = image.read_exposure(chip)
    exposure.saturation = read_saturation(image.read_header(chip))
    if job.psf is not None:
        exposure.psf = read_psf(
            job.psf,
            oversampling=job.psf_oversampling,
            add_pixel=job.psf_lacks_pixel or None,
            chip=find_place(chip, image.science) if len(image.science) > 1 else None,
            wcs=exposure.wcs,
        )
    catalog = None if table is None else _select_rows(job, table, image, chip, exposure)
    return exposure.replace(wcs=None) if job.pixel_axes else exposure, catalog


def _select_rows(
    job: Job, table: Table, image: ImageFile, chip: ImageHdu, exposure: Exposure
) -> CatalogLike:
    """Return the part of a catalogue that belongs to a chip."""
    number = find_place(chip, image.science)
    has_chips = CHIP_COLUMN in table.colnames and len(image.science) > 1
    if has_chips and number is not None:
        table = table[table[CHIP_COLUMN] == number + 1]
    elif CHIP_COLUMN in table.colnames and len(set(table[CHIP_COLUMN])) > 1:
        raise InputError(
            f"{job.catalog} covers several chips but the image has one; keep the rows "
            f"of one {CHIP_COLUMN}, or name one table, as in '{job.catalog}[2]'"
        )
    is_shared = job.shared_catalog or (len(image.chips) > 1 and not has_chips)
    if is_shared and exposure.wcs is not None and has_sky_positions(table):
        sources = as_sources(table, exposure.shape, exposure.wcs, on_sky=True)
        ny, nx = exposure.shape
        x, y = sources.x, sources.y
        rows = (x > -0.5) & (x < nx - 0.5) & (y > -0.5) & (y < ny - 0.5)
        return replace(sources, label=sources.label[rows], x=x[rows], y=y[rows])
    if len(image.chips) > 1 and not has_chips and has_pixel_positions(table):
        raise InputError(
            f"{job.catalog} does not say on which of the {len(image.chips)} chips its "
            f"positions lie; choose one with --hdu, or add ra and dec or {CHIP_COLUMN}"
        )
    if has_pixel_positions(table):
        return table
    return as_sources(table, exposure.shape, exposure.wcs)


def _name_page(job: Job, image: ImageFile, chip: ImageHdu) -> Path | None:
    if job.plot is None:
        return None
    path = job.plot
    if len(image.chips) > 1:
        path = path.with_suffix(f".{chip.index}{path.suffix}")
    return check_output(path, overwrite=job.overwrite, inputs=job.list_paths())

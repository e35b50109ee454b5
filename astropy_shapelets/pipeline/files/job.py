"""Measure one file, chip by chip, and write its result."""

import hashlib
import json
import os
from collections.abc import Iterator
from dataclasses import asdict, astuple, dataclass, replace
from pathlib import Path

import numpy as np
from astropy.table import QTable, Table

from ..._typing import CatalogLike, PathLike
from ..._version import __version__
from ...errors import InputError
from ...imaging.exposure import Exposure
from ...io.catalogs.read import read_catalog
from ...io.images.layout import ImageHdu, split_hdu_suffix
from ...io.images.read import ImageFile, ImageFiles, open_image
from ...io.outputs import Stamp, check_output, read_stamp
from ...io.psf.read import read_psf_for
from ...io.results import (
    to_plain,
)
from ..headers import with_header
from ..measure import measure_exposure
from ..measurement import Measurement
from ..records import ONE_JOB_AT_A_TIME, collect_warnings
from ..settings import Settings
from .cluster import explain
from .merge import merge_catalogs
from .rows import select_rows
from .saving import Pages, save_result

#: Where the catalogue that `run_job` returns lists the pages that it could not make.
LOST_PAGES = "lost_pages"


@dataclass(frozen=True)
class Job:
    """Everything needed to turn one file into one result, on any machine.

    ``name`` identifies the image in messages and merged catalogues. A
    ``shared_catalog`` serves other images too. ``plot`` is where the summary page
    goes; each chip of several adds its HDU number to the name. ``found`` is the stamp
    that the output had when the run began.
    """

    name: str
    files: ImageFiles
    output: Path
    settings: Settings
    psf: PathLike | None = None
    psf_oversampling: float | None = None
    psf_lacks_pixel: bool = False
    psf_chip: int | str | None = None
    catalog: PathLike | None = None
    shared_catalog: bool = False
    decimal: str | None = None
    pixel_axes: bool = False
    band: str | None = None
    zero_point: float | None = None
    weights: np.ndarray | None = None
    plot: Path | None = None
    overwrite: bool = False
    threads: int = 1
    found: Stamp | None = None

    def list_inputs(self) -> dict[str, str | float]:
        """Return the names of the input files, and how they are to be read."""
        names = "psf psf_oversampling psf_lacks_pixel catalog decimal pixel_axes band"
        own = {name: getattr(self, name) or None for name in names.split()}
        # Zero is a true value of these.
        own |= {name: getattr(self, name) for name in ("psf_chip", "zero_point")}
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
        stamps = [read_stamp(path) for path in self.list_paths()]
        shared = self.shared_catalog and self.catalog is not None
        state = [__version__, self.name, self.list_inputs(), stamps, shared]
        state += [asdict(self.settings), self.weights]
        return hashlib.sha256(json.dumps(to_plain(state)).encode()).hexdigest()[:32]


def run_job(job: Job) -> QTable:
    """Measure a file and write the result; return its catalogue.

    Of several chips, one that fails is listed in ``meta["failures"]``. The pages are
    written last, so that none can cost the result.
    """
    run = job.make_fingerprint()
    catalogs, failures, psfs, estimators = {}, {}, [], []
    pages = Pages()
    with ONE_JOB_AT_A_TIME, open_image(job.files) as image:
        names = {chip.index: _name_page(job, image, chip) for chip in image.chips}
        for chip, result in _measure_chips(job, image, train=False):
            name = job.name if len(image.chips) == 1 else f"{job.name}[{chip.index}]"
            psfs.append(getattr(result, "psf", None))
            estimators.append(getattr(result, "estimator", None))
            if isinstance(result, Exception):
                failures[name] = to_plain(str(explain(result)))
                # A lack of memory, say, may pass, so the result is not up to date.
                run += "" if isinstance(result, InputError) else "!"
                continue
            result.catalog.meta["inputs"] = job.list_inputs() | {"hdu": chip.index}
            catalogs[name] = result.catalog
            if page := names[chip.index]:
                pages.draw(page, result)
        if not catalogs:
            raise InputError(next(iter(failures.values())))
        if len(image.chips) == 1:
            table, models = catalogs[name], {"psf": psfs[0], "estimator": estimators[0]}
        else:
            table = merge_catalogs(catalogs, failures)
            models = {"psf": psfs, "estimator": estimators}
        table.meta["run"] = run
        save_result(job.output, job.found, table, models, pages if job.plot else None)
    if pages.lost:
        table.meta[LOST_PAGES] = pages.lost
    return table


def learn_weights(job: Job) -> np.ndarray:
    """Train the estimator on the first chip of a file that can be measured."""
    with ONE_JOB_AT_A_TIME, open_image(job.files) as image:
        for _, result in _measure_chips(replace(job, catalog=None), image, train=True):
            if isinstance(result, Measurement):
                return result.estimator.weights
            problem = result
    raise problem


def _measure_chips(
    job: Job, image: ImageFile, *, train: bool
) -> Iterator[tuple[ImageHdu, Measurement | Exception]]:
    with collect_warnings() as notes:
        table = None
        if job.catalog is not None:
            table = read_catalog(job.catalog, decimal=job.decimal)
    for chip in image.chips:
        result: Measurement | Exception
        try:
            with collect_warnings() as own_notes:
                exposure, catalog = read_chip(job, image, chip, table)
            result = measure_exposure(
                exposure,
                catalog,
                job.settings,
                weights=job.weights,
                train=train,
                threads=job.threads,
                notes=(*notes, *own_notes),
            )
        # Whatever stops one chip must not cost those that are finished.
        except Exception as error:
            result = error
        yield chip, result
        image.release()


def read_chip(
    job: Job, image: ImageFile, chip: ImageHdu, table: Table | None = None
) -> tuple[Exposure, CatalogLike | None]:
    """Return a chip with its PSF and zero point, and its part of a catalogue."""
    exposure, identity = image.read_exposure(chip), image.identify(chip)
    exposure = Exposure(exposure, band=job.band, zero_point=job.zero_point)
    exposure = with_header(
        exposure.replace(header=image.read_header(chip)), named=False
    )
    if job.psf is not None:
        exposure.psf = read_psf_for(
            identity.chosen(job.psf_chip),
            job.psf,
            oversampling=job.psf_oversampling,
            add_pixel=job.psf_lacks_pixel or None,
            wcs=exposure.wcs,
        )
    catalog = None
    if table is not None:
        catalog = select_rows(
            table,
            identity,
            exposure,
            path=str(job.catalog),
            n_chips=len(image.chips),
            shared=job.shared_catalog,
        )
    return exposure.replace(wcs=None) if job.pixel_axes else exposure, catalog


def _name_page(job: Job, image: ImageFile, chip: ImageHdu) -> Path | None:
    if job.plot is None:
        return None
    path = job.plot
    if len(image.chips) > 1:
        path = path.with_suffix(f".{chip.index}{path.suffix}")
    return check_output(path, overwrite=job.overwrite, inputs=job.list_paths())

"""Measure image files jointly, every chip as an exposure, and write the one result."""

import shutil
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from ...errors import InputError
from ...imaging.exposure import Exposure
from ...io.catalogs.read import read_catalog
from ...io.images.read import open_image
from ...io.results import to_plain
from ..files.cluster import Runner
from ..files.job import Job, read_chip
from ..files.saving import Pages, save_result
from ..headers import with_header
from ..measurement import Measurement
from ..records import collect_warnings
from .inspection import Input
from .measure import start_joint_run
from .store import digest


def measure_jointly(
    jobs: Sequence[Job],
    shear_bands: Collection[str] | None,
    aperture: float | None,
    train: bool,
    runner: Runner | None,
) -> tuple[Measurement, dict[str, str]]:
    """Return the result, and why any exposure or page failed.

    The first job names the output. Unfinished work waits in a folder beside it, which
    is removed once the result is safe.
    """
    first = jobs[0]
    if len({job.catalog for job in jobs}) > 1:
        raise InputError("a joint measurement takes one catalogue, for all the images")
    with collect_warnings() as notes:
        catalog = None
        if first.catalog is not None:
            catalog = read_catalog(first.catalog, decimal=first.decimal)
    scratch = first.output.with_name(f"{first.output.name}.unfinished")
    with start_joint_run(
        [source for job in jobs for source in _list_chips(job)],
        first.settings,
        shear_bands=shear_bands,
        aperture=aperture,
        weights=first.weights,
        threads=first.threads,
        runner=runner,
        checkpoint=scratch,
        train=train,
    ) as run:
        result = run.measure(catalog, notes)
    meta, pages = result.catalog.meta, Pages()
    meta["inputs"] = {job.name: job.list_inputs() for job in jobs}
    if first.plot is not None:
        pages.draw(first.plot, result)
    models = {"psf": result.psf, "estimator": result.estimator}
    drawn = pages if first.plot else None
    save_result(first.output, first.found, result.catalog, models, drawn)
    shutil.rmtree(scratch, ignore_errors=True)
    failures = {e["name"]: e["reason"] for e in meta["exposures"] if not e["used"]}
    return result, failures | pages.lost


def _list_chips(job: Job) -> list[Input]:
    """List a file's chips. One that cannot be opened will fail as one exposure."""
    try:
        with open_image(job.files) as image:
            indices = [chip.index for chip in image.chips]
    except InputError:
        indices = [0]
    fingerprint = replace(job, catalog=None, weights=None).make_fingerprint()
    return [
        Input(
            to_plain(job.name if len(indices) == 1 else f"{job.name}[{index}]"),
            partial(_open_chip, job, place),
            partial(digest, fingerprint, place),
        )
        for place, index in enumerate(indices)
    ]


@contextmanager
def _open_chip(job: Job, place: int) -> Iterator[Exposure]:
    with open_image(job.files) as image:
        yield with_header(read_chip(job, image, image.chips[place])[0], named=True)

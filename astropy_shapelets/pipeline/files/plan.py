"""Turn the names of images and outputs into jobs, before any work is done."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ..._typing import PathLike
from ...errors import InputError, import_extra
from ...imaging.exposure import Exposure
from ...io.files import bare_name
from ...io.images.layout import split_hdu_suffix
from ...io.outputs import check_output, read_stamp
from ...io.results import find_format, to_plain
from .folder import OutputFolder
from .job import Job

PerImage = PathLike | float | Sequence[PathLike | float] | None
_PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")


def absolute(path: PathLike) -> Path:
    """Return a path that means the same to a worker started in another folder."""
    return Path(path).expanduser().absolute()


def list_jobs(
    template: Job,
    images: PathLike | Sequence[PathLike],
    *,
    band: str | Sequence[str] | None,
    zero_point: float | Sequence[float] | None,
    **companions: PerImage,
) -> list[Job]:
    """Return a job for each image, with its own band, noise, mask, PSF and so on."""
    paths = _list_images(images)
    # An exposure checks them, and here does so before any work.
    scales = [
        Exposure([[0]], band=name, zero_point=magnitude)
        for name, magnitude in zip(
            _spread("band", band, paths),
            _spread("zero_point", zero_point, paths),
            strict=True,
        )
    ]
    if companions["psf"] is None and (
        template.psf_oversampling
        or template.psf_lacks_pixel
        or template.psf_chip is not None
    ):
        raise InputError(
            "the PSF's oversampling, pixel and chip options need a --psf file"
        )
    spread: dict[str, list[Any]] = {
        key: list(map(partial(_fill_in, key), _spread(key, value, paths), paths))
        for key, value in companions.items()
    }
    users = Counter(spread["catalog"])
    jobs = []
    for index, name in enumerate(_name_images(paths)):
        own = {key: values[index] for key, values in spread.items()}
        psf, catalog = own.pop("psf"), own.pop("catalog")
        files = replace(template.files, image=paths[index], **own)
        shared = catalog is not None and users[catalog] > 1
        job = replace(template, name=name, files=files, psf=psf, catalog=catalog)
        job = replace(job, band=scales[index].band, zero_point=scales[index].zero_point)
        jobs.append(replace(job, shared_catalog=shared))
    return jobs


def place_outputs(
    jobs: list[Job], output: PathLike, kind: str | None, plot: PathLike | bool
) -> tuple[list[Job], OutputFolder | None]:
    """Give each job its output files, and check that they can be written."""
    path = absolute(output)
    names_folder = os.path.isdir(path) or os.fspath(output).endswith(("/", os.sep))
    if len(jobs) == 1 and path.suffix and not names_folder:
        return place_in_one_file(jobs, path, kind, plot), None
    if plot:
        import_extra("matplotlib", "plot")
    if not isinstance(plot, bool):
        raise InputError(
            f"with a folder as output each image gets its own page, not {plot}; give "
            "--plot alone, after the images"
        )
    folder = OutputFolder(path, kind or "asdf", overwrite=jobs[0].overwrite)
    outputs = folder.name_outputs([job.files.image for job in jobs])
    jobs = [
        replace(
            job,
            output=target,
            found=read_stamp(target),
            plot=target.with_suffix(".png") if plot else None,
            overwrite=folder.may_replace,
        )
        for job, target in zip(jobs, outputs, strict=True)
    ]
    folder.prepare(jobs)
    return jobs, folder


def place_in_one_file(
    jobs: list[Job], output: PathLike, kind: str | None, plot: PathLike | bool
) -> list[Job]:
    """Give the first job the one output and page, which no job may have as an input."""
    path, page = absolute(output), None
    inputs = [name for job in jobs for name in job.list_paths()]
    if kind not in (None, find_format(path)):
        raise InputError(f"the output {path} does not end in .{kind}; leave format out")
    found = read_stamp(path)
    check_output(path, overwrite=jobs[0].overwrite, inputs=inputs)
    if plot:
        import_extra("matplotlib", "plot")
        page = path.with_suffix(".png") if plot is True else absolute(plot)
        if page.suffix.lower() not in _PLOT_SUFFIXES:
            raise InputError(f"the plot {page} must end in {', '.join(_PLOT_SUFFIXES)}")
        check_output(page, overwrite=jobs[0].overwrite, inputs=inputs)
    return [replace(jobs[0], output=path, found=found, plot=page), *jobs[1:]]


def _list_images(images: PathLike | Sequence[PathLike]) -> list[Path]:
    names = [images] if isinstance(images, str | os.PathLike) else list(images)
    if not names or not all(isinstance(name, str | os.PathLike) for name in names):
        raise InputError("give the names of image files; measure_image takes an array")
    paths = [absolute(name) for name in names]
    path, count = Counter(map(os.path.realpath, paths)).most_common(1)[0]
    if count > 1:
        raise InputError(f"{path} is given {count} times; its sources must count once")
    return paths


def _name_images(paths: list[Path]) -> list[str]:
    """Return each file's name, with its folders if the name alone is not unique."""
    counts = Counter(path.name for path in paths)
    return to_plain([path.name if counts[path.name] == 1 else path for path in paths])


def _spread(option: str, given: Any, images: list[Path]) -> list[Any]:
    """Return an option's value for each image."""
    is_list = isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 1
    values = list(given) if is_list else [given]
    if len(values) not in (1, len(images)):
        raise InputError(
            f"{option} is given {len(values)} times for {len(images)} images; give it "
            "once, or once for each image"
        )
    return values * (len(images) // len(values))


def _fill_in(option: str, value: object, image: Path) -> Path | float | None:
    if value is None:
        return None
    if not isinstance(value, str | os.PathLike):
        if option in ("error", "variance", "weight") and isinstance(value, int | float):
            return float(value)
        raise InputError(
            f"{option} must be a file's name, not a {type(value).__name__}; "
            "measure_image takes objects"
        )
    image = split_hdu_suffix(image)[0]
    text = os.fspath(value).replace("{stem}", bare_name(image))
    return absolute(text.replace("{dir}", str(image.parent)))

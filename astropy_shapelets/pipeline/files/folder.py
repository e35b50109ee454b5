"""The output folder of a run over several images, and what it already holds."""

import hashlib
import json
import os
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from astropy.table import QTable

from ..._typing import PathLike
from ...errors import InputError
from ...io.datasets import begin_dataset
from ...io.files import bare_name
from ...io.images.layout import split_hdu_suffix
from ...io.outputs import check_output, make_folder, read_stamp, replace_atomically
from ...io.results import FORMATS, read_result, to_plain, write_result
from ...validation import one_of
from .job import Job

_RECORD = "astropy-shapelets.json"


class OutputFolder:
    """A folder of results, which a record file marks as made by this package.

    In a marked folder a result that is out of date may be replaced. Anywhere else
    replacing a file needs ``overwrite``.
    """

    def __init__(self, path: Path, suffix: str, *, overwrite: bool) -> None:
        one_of("format", suffix, [name[1:] for name in FORMATS])
        if os.path.exists(path) and not path.is_dir():
            raise InputError(
                f"the output {path} is a file; several images need a folder"
            )
        if path.suffix.lower() in FORMATS and not path.is_dir():
            raise InputError(
                f"several images need a folder as output, not {path}; choose the "
                "format of the files in it with --format"
            )
        # A dataset holds only rows, so each image's models are kept in ASDF beside it.
        self.is_dataset = suffix == "parquet"
        self.path, self._overwrite = path, overwrite
        self._suffix = "asdf" if self.is_dataset else suffix
        self.merged = path / f"merged.{suffix}"
        self._merged_stamp = read_stamp(self.merged)
        self._record = path / _RECORD
        self.may_replace = overwrite or os.path.exists(self._record)

    def name_outputs(self, images: Sequence[PathLike]) -> list[Path]:
        """Return a different file for each image."""
        parts = [split_hdu_suffix(image) for image in images]
        stems = [bare_name(path) for path, _ in parts]
        counts = Counter(stem.lower() for stem in stems)
        for index, image in enumerate(images):
            if counts[stems[index].lower()] > 1:
                # Eight hex digits keep thousands of like names apart.
                stems[index] += "-" + hashlib.sha256(os.fsencode(image)).hexdigest()[:8]
        return [self.path / f"{stem}.shear.{self._suffix}" for stem in stems]

    def prepare(self, jobs: Sequence[Job]) -> None:
        """Create the folder, and check that every output can be written."""
        make_folder(self.path)
        inputs = {path.resolve() for job in jobs for path in job.list_paths()}
        pages = [job.plot for job in jobs if job.plot]
        merged = [] if self.is_dataset else [self.merged]
        for path in (*merged, *(job.output for job in jobs), *pages):
            check_output(
                path, overwrite=self.may_replace, inputs=inputs & {path.resolve()}
            )
        if self.is_dataset:
            begin_dataset(self.merged, overwrite=self.may_replace)
        if not self._record.exists():
            self._write_record({})

    def read_finished(self, job: Job) -> QTable | None:
        """Return a job's catalogue if it was made from the same inputs and settings."""
        if self._overwrite or not job.output.exists():
            return None
        with suppress(InputError):
            table = read_result(job.output)
            has_plot = job.plot is None or table.meta.get("plotted")
            if table.meta.get("run") == job.make_fingerprint() and has_plot:
                return table
        return None

    def write_merged(self, table: QTable) -> None:
        """Write the merged catalogue, but not over that of a simultaneous run."""
        write_result(self.merged, table, expected=self._merged_stamp)

    def read_weights(self, jobs: Sequence[Job]) -> np.ndarray | None:
        """Return the weights that an earlier run learnt from one of these jobs."""
        with suppress(OSError, ValueError, KeyError):
            record = json.loads(self._record.read_text())
            known = {job.make_fingerprint() for job in jobs}
            if not self._overwrite and record["trained_on"] in known:
                return np.array(record["weights"])
        return None

    def write_weights(self, job: Job, weights: np.ndarray) -> None:
        """Keep the weights, so that a resumed run uses the same."""
        self._write_record({"trained_on": job.make_fingerprint(), "weights": weights})

    def _write_record(self, record: dict) -> None:
        with replace_atomically(self._record) as scratch:
            scratch.write_text(json.dumps(to_plain(record)))

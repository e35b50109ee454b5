"""A survey's merged catalogue as a dataset, so that no process holds it all."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from astropy.table import QTable

from ...io.datasets import Piece, finish_dataset, write_pieces
from ...io.outputs import replace_atomically
from ...io.parquet import read_parquet, write_parquet
from ...io.results import to_plain
from ...lensing.dataset import ShearDataset
from .folder import OutputFolder
from .job import Job, run_job
from .merge import find_unscaled_fluxes, merge_catalogs, name_rows


class Share(NamedTuple):
    """What a worker tells of an image whose rows it has put into the dataset."""

    empty: QTable
    pieces: list[Piece]
    is_reused: bool


def run_into_dataset(folder: OutputFolder, job: Job) -> Share:
    """Measure a file unless its result is up to date, and write out the rows."""
    table = folder.read_finished(job)
    is_reused = table is not None
    table = run_job(job) if table is None else table
    rows = name_rows(table, job.name, labels_as_text=False)
    rows.meta = table.meta
    # Named by what made them, so that pieces of other settings never replace them.
    pieces = write_pieces(folder.merged, rows, table.meta["run"])
    return Share(table[:0].copy(), pieces, is_reused)


def merge_shares(
    path: Path, shares: Mapping[str, Share], failures: Mapping[str, str]
) -> ShearDataset:
    """Complete the dataset, with the images that `merge_catalogs` would keep."""
    empty = merge_catalogs({name: s.empty for name, s in shares.items()}, failures)
    empty.meta = to_plain(empty.meta)
    kept_empties = {name: shares[name].empty for name in empty.meta["inputs"]}
    for name, columns in find_unscaled_fluxes(kept_empties).items():
        for piece in shares[name].pieces:
            rows = read_parquet(path / piece.path)
            rows.remove_columns(columns)
            with replace_atomically(path / piece.path) as scratch:
                write_parquet(scratch, rows)
    kept = [piece for name in empty.meta["inputs"] for piece in shares[name].pieces]
    return finish_dataset(path, kept, empty)

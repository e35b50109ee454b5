"""The rows of a catalogue that belong to one chip of an image."""

from dataclasses import replace

from astropy.table import Table

from ..._typing import CatalogLike
from ...errors import InputError, warn
from ...imaging.exposure import Exposure
from ...imaging.sources import (
    Sources,
    as_sources,
    has_pixel_positions,
    has_sky_positions,
    is_placed_by_sky,
    is_rubin_table,
)
from ...io.catalogs.read import CHIP_COLUMN, CHIP_COUNT
from ...io.images.chips import Chip
from ...io.images.header import read_corner


def select_rows(
    table: Table,
    chip: Chip,
    exposure: Exposure,
    *,
    path: str,
    n_chips: int,
    shared: bool,
) -> CatalogLike:
    """Return a chip's part of the catalogue that was read from ``path``.

    ``n_chips`` of its file are being measured, and a ``shared`` catalogue serves other
    files too.
    """
    has_chips = CHIP_COLUMN in table.colnames
    if has_chips:
        table = _select_extension(table, chip, path, n_chips)
    shared |= n_chips > 1 and not has_chips
    if shared and exposure.wcs is not None and has_sky_positions(table):
        sources = as_sources(table, exposure.shape, exposure.wcs, on_sky=True)
        return _keep_inside(sources, exposure.shape)
    if n_chips > 1 and not has_chips and has_pixel_positions(table):
        raise InputError(
            f"{path} does not say on which of the {n_chips} chips its positions lie; "
            f"choose one with --hdu, or add ra and dec or {CHIP_COLUMN}"
        )
    if has_pixel_positions(table) and not is_rubin_table(table):
        return table
    sources = as_sources(table, exposure.shape, exposure.wcs)
    if has_pixel_positions(table) and not is_placed_by_sky(table, exposure.wcs):
        x0, y0 = read_corner(chip.cards)
        sources = replace(sources, x=sources.x - x0, y=sources.y - y0)
    return sources


def _select_extension(table: Table, chip: Chip, path: str, n_chips: int) -> Table:
    """Return the rows that SExtractor found on a chip."""
    numbers = set(table[CHIP_COLUMN].tolist()) - {None}
    numbers |= set(range(1, table.meta.get(CHIP_COUNT, 0) + 1))
    # The chip may be cut from a mosaic, or SExtractor told to read it alone, as its 1.
    if len(numbers) <= 1 and (len(chip.science) <= 1 or (n_chips, *numbers) == (1, 1)):
        return table
    number = chip.find_extension(numbers, path)
    rows = table[table[CHIP_COLUMN] == number]
    if not len(rows):
        warn(f"{path} has no source with {CHIP_COLUMN} {number}, which is this chip's")
    return rows


def _keep_inside(sources: Sources, shape: tuple[int, int]) -> Sources:
    x, y = sources.x, sources.y
    rows = (x > -0.5) & (x < shape[1] - 0.5) & (y > -0.5) & (y < shape[0] - 0.5)
    return replace(sources, label=sources.label[rows], x=x[rows], y=y[rows])

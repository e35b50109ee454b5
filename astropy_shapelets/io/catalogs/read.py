"""Read a catalogue file, whose format is told from its contents."""

import codecs
import csv
import io
import re

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.table import Table, vstack

from ..._typing import PathLike
from ...errors import InputError, warn
from ...imaging.sources import find_position_columns
from ...validation import one_of
from ..ecsv import read_ecsv
from ..files import open_binary, open_fits, reading
from ..images.layout import split_hdu_suffix
from ..parquet import read_parquet
from ..results import read_entry
from .delimited import read_delimited

__all__ = ["read_catalog"]

#: Where a joined table's ``meta`` says how many extensions the file had, empty or not.
CHIP_COUNT = "n_extensions"
#: SExtractor's name for the extension on which a source lies.
CHIP_COLUMN = "EXT_NUMBER"
# A format shows itself within this many bytes, even after an XML preamble.
_START = 5000
# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TEXT_FORMATS = (
    (re.compile(r"\s*# %ECSV"), "ascii.ecsv"),
    (re.compile(r"\s*#\s+1\s+[A-Za-z]\w*.*\s+#\s+\d+\s+[A-Za-z]"), "ascii.sextractor"),
    (re.compile(r"(\\.*\n)*(\|.*\| *\n){1,4}[^|\n]"), "ascii.ipac"),
)


def read_catalog(path: PathLike, *, decimal: str | None = None) -> Table:
    r"""Read a catalogue, leaving its columns as they are.

    SExtractor's one-based columns keep their names, by which every function that
    takes a ``catalog`` knows to subtract 1.

    Parameters
    ----------
    path : path-like
        A FITS table, FITS_LDAC, ASCII_HEAD, ECSV, VOTable, IPAC, Parquet or CSV file,
        or a result saved as ASDF; it may be compressed. The name of a FITS file or
        VOTable may end in the table to read, as in ``"sources.fits[2]"``.
    decimal : {".", ","}, optional
        The decimal mark of a CSV file. Needed only if its numbers do not tell.

    Returns
    -------
    catalog : `~astropy.table.Table`
        SExtractor's tables for several extensions are joined, with the extension's
        number in the column ``EXT_NUMBER``. It counts every image in the file from 1,
        noise maps and masks included.

    Raises
    ------
    InputError
        If the file is damaged, names no positions, or has numbers that could be read
        in two ways. The message gives the line.

    Examples
    --------
    A list that a spreadsheet saved with a title, semicolons and decimal commas:

    >>> from pathlib import Path
    >>> from astropy_shapelets import read_catalog
    >>> text = "My sources\nID;X;Y\n7;12,5;3,25\n8;40,0;61,75\n"
    >>> _ = Path("sources.csv").write_text(text)
    >>> print(read_catalog("sources.csv"))
     ID  X     Y
    --- ---- -----
      7 12.5  3.25
      8 40.0 61.75
    """
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    path, hdu = split_hdu_suffix(path)
    with open_binary(path) as stream:
        start = stream.read(9)
        if start == b"SIMPLE  =":
            return _read_fits(path, hdu)
        if start.startswith(b"#ASDF"):
            return Table(read_entry(path, "catalog"))
        content = start + stream.read()
    if content.startswith(b"PAR1") and content.endswith(b"PAR1"):
        return Table(read_parquet(path, content))
    if b"<VOTABLE" in content[:_START].replace(b"\0", b""):
        return _read_votable(content, path, hdu)
    return _read_text(_decode(content, path), path, decimal)


def _read_fits(path: PathLike, key: str | None) -> Table:
    with open_fits(path) as hdus, reading(path):
        found = {
            index: (hdu.name, _read_hdu(hdu))
            for index, hdu in enumerate(hdus)
            if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)
            and (key is None or key.upper() in (str(index), hdu.name))
            and (find_position_columns(hdu.columns.names) or _is_early_rubin(hdu))
        }
    return _join(found, path, key, "HDU")


def _read_votable(content: bytes, path: PathLike, key: str | None) -> Table:
    """Read the table of sources, beside which SExtractor writes one of settings."""
    from astropy.io import votable

    with reading(path):
        tables = votable.parse(io.BytesIO(content), verify="ignore").iter_tables()
        found = {
            index: (str(table.name).upper(), table.to_table(use_names_over_ids=True))
            for index, table in enumerate(tables)
            if key is None or key in (str(index), table.name, table.ID)
        }
    if len(found) > 1:
        found = {i: t for i, t in found.items() if find_position_columns(t[1].colnames)}
    return _join(found, path, key, "table")


def _join(
    found: dict[int, tuple[str, Table]], path: PathLike, key: str | None, part: str
) -> Table:
    """Return the one table with positions, or SExtractor's one for each extension."""
    tables = [table for _, table in found.values()]
    if not tables:
        raise InputError(
            f"{path} has no table with positions"
            + (f" in {part} {key}" if key else "")
            + "; it needs columns x and y, X_IMAGE and Y_IMAGE, or ra and dec"
        )
    if len(tables) == 1:
        return tables[0]
    if not {name for name, _ in found.values()} <= {"LDAC_OBJECTS", "OBJECTS"}:
        raise InputError(
            f"{path} has catalogues in {part}s {list(found)}; name one, as in "
            f"'{path}[{min(found)}]'"
        )
    for number, table in enumerate(tables, start=1):
        table[CHIP_COLUMN] = np.full(len(table), number)
    joined = vstack(tables, metadata_conflicts="silent")
    joined.meta[CHIP_COUNT] = len(tables)
    return joined


def _is_early_rubin(hdu: fits.BinTableHDU) -> bool:
    return "coord" in hdu.columns.names and "TCCLS2" in hdu.header


def _read_hdu(hdu: fits.BinTableHDU) -> Table:
    """Read a table, with what Rubin's software leaves to the header made plain."""
    table = Table.read(hdu).copy()
    if _is_early_rubin(hdu):
        table["coord_ra"], table["coord_dec"] = np.asarray(table["coord"]).T * u.rad
    for number, name in enumerate(hdu.columns.names, start=1):
        if hdu.header.get(f"TCCLS{number}") == "Angle":
            table[name].unit = u.rad
    for alias in np.ravel(table.meta.get("ALIAS", [])):
        slot, _, source = str(alias).partition(":")
        if slot == "slot_Centroid" and f"{source}_x" in table.colnames:
            for axis in "xy":
                table[f"{slot}_{axis}"] = table[f"{source}_{axis}"]
    return table


def _decode(content: bytes, path: PathLike) -> str:
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None
    )
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    if encoding is None and b"\0" in content[:_START]:
        raise InputError(
            f"{path} is not in a known catalogue format; save it as FITS, ECSV, "
            "VOTable or CSV"
        )
    try:
        return content.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        warn(
            f"{path} is not valid {encoding or 'UTF-8'}, so accented letters in its "
            "labels may be wrong; save it as UTF-8"
        )
        return content.decode(encoding or "cp1252", errors="replace")


def _read_text(text: str, path: PathLike, decimal: str | None) -> Table:
    text = re.sub(r"\r+\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a\0")
    for pattern, name in _TEXT_FORMATS:
        if pattern.match(text):
            with reading(path):
                return _read_standard(text.strip("\n").split("\n"), name, path)
    try:
        return read_delimited(text, path, decimal)
    except csv.Error as error:
        raise InputError(
            f"{path} cannot be read as CSV ({error}); look for an unclosed quote"
        ) from error


def _read_standard(lines: list[str], name: str, path: PathLike) -> Table:
    if name == "ascii.ecsv":
        return read_ecsv(lines, path)
    lines = [line for line in lines if line.strip()]
    if name == "ascii.sextractor" and all(line.startswith("#") for line in lines):
        return Table(names=[line[1:].split()[1] for line in lines])
    return Table.read(lines, format=name, guess=False)

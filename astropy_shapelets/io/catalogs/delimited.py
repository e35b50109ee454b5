"""Read a catalogue from delimited text, as people and spreadsheets write it."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from ..._typing import PathLike
from ...errors import InputError, warn
from ...imaging.sources import find_position_columns

# A space comes last, since it also stands beside the others.
_DELIMITERS = ",;\t| "
# Longer than any preamble, and short enough to refuse a wrong file at once.
_HEADER_SEARCH_LINES = 500
_MISSING = {"", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none", "indef"}
_UNIT = re.compile(r"[(\[]?(pix(els?)?|px|deg(rees?)?|[hd]:m:s|:?-{3,}:?)[)\]]?", re.I)
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average|median):?", re.I)
_SEXAGESIMAL = re.compile(r"[+-]?\d+[:hd° ]\s*\d\d?[:m' ]\s*[\d.,]+[s\"]?")
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(\D|$))")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}(\{other}\d{{3}})+)(\{mark}\d*)?([eEdD][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}

Row = tuple[int, list[str]]


def read_delimited(text: str, path: PathLike, decimal: str | None) -> Table:
    """Read the rows below the first line that names a pair of coordinates."""
    lines = re.split(r"\r\n|\r|\n", text)
    start, delimiter, names = _find_header(lines, path)
    positions = [names.index(name) for name in find_position_columns(names)]
    rows = list(_read_rows(lines, start, delimiter, names, positions, path))
    cells = [(n, _tidy(row[i])) for n, row in rows for i in positions]
    mark = decimal or _choose_decimal(cells, delimiter, path)
    table = Table()
    for index, name in enumerate(names):
        if name in table.colnames and name in find_position_columns(names):
            raise InputError(f"{path} has two columns named {name}; rename one")
        if name and name not in table.colnames:
            column = [(number, row[index]) for number, row in rows]
            table[name] = _convert(column, mark, name, index in positions, path)
    return table


def _split(lines: list[str], delimiter: str) -> Iterator[Row]:
    """Yield each row's cells with the number of its last line."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    text = io.StringIO("\n".join(lines))
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        yield reader.line_num, [cell.strip() for cell in row]


def _find_header(lines: list[str], path: PathLike) -> tuple[int, str, list[str]]:
    """Prefer a line that has data below it: a title may mention x and y too."""
    found = []
    for index, line in enumerate(lines[:_HEADER_SEARCH_LINES]):
        for delimiter in _DELIMITERS:
            names = next(_split([line.lstrip("#\ufeff ")], delimiter), (0, []))[1]
            if find_position_columns(names):
                found.append((index, delimiter, names))
                break
        else:
            if found and re.match(r"\W*\d[\d\s.,;|\"+-]{2}", line):
                break
    if not found:
        first = next((line for line in lines if line.strip()), "")
        raise InputError(
            f"{path} is not a catalogue with named positions (it starts "
            f"{first[:40]!r}); add a header line that names the columns x and y "
            "(zero-based), X_IMAGE and Y_IMAGE (one-based), or ra and dec"
        )
    return next((item for item in found if item[1] != " "), found[-1])


def _read_rows(
    lines: list[str],
    start: int,
    delimiter: str,
    names: list[str],
    positions: list[int],
    path: PathLike,
) -> Iterator[Row]:
    body = [
        "" if re.match(r"\s*(#(?![A-Z/0]+[!?]|N/A)|```)", line) else line
        for line in lines[start + 1 :]
    ]
    is_first = True
    for count, row in _split(body, delimiter):
        number = start + 1 + count
        if not any(row) or row == names:
            continue
        too_short = (
            len(row) < len(names) if delimiter == " " else len(row) <= max(positions)
        )
        if too_short or any(row[len(names) :]):
            raise InputError(
                f"line {number} of {path} has {len(row)} values but the header has "
                f"{len(names)} names; mend or remove that line (with decimal commas, "
                "separate the columns by semicolons)"
            )
        row += [""] * (len(names) - len(row))
        if _SUMMARY.fullmatch(row[0]):
            warn(
                f"line {number} of {path} ('{row[0]}') is not read as a source; if it "
                "is one, rename it"
            )
        elif not (is_first and _gives_units(row, positions)):
            yield number, row
        is_first = False


def _gives_units(row: list[str], positions: list[int]) -> bool:
    """Tell a row of units, or a rule below the header, from a source."""
    if all(_UNIT.fullmatch(row[index]) for index in positions):
        return True
    return all(re.fullmatch(r"|-+|\(.*\)|\[.*\]", cell) for cell in row)


def _tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    return _SPACED_THOUSANDS.sub("", cell)


def _choose_decimal(
    cells: list[tuple[int, str]], delimiter: str, path: PathLike
) -> str:
    """Return the decimal mark of the position columns."""
    doubtful = []
    for number, cell in cells:
        fitting = [mark for mark in ".," if _NUMBER[mark].fullmatch(cell)]
        if len(fitting) == 1:
            return fitting[0]
        if fitting and (mark := re.search("[.,]", cell)):
            doubtful.append((number, cell, mark[0]))
    if not doubtful:
        return "."
    number, cell, used = doubtful[0]
    if {item[2] for item in doubtful} == {used}:
        # As thousands, 123.456 would lie beyond any image.
        large = any(len(item[1].lstrip("+-")) > 6 for item in doubtful)
        if large or (used == "." and delimiter != ";"):
            return used
    raise InputError(
        f"'{cell}' in line {number} of {path} could have a decimal mark or a thousands "
        "separator; say which mark is the decimal one with --decimal . or --decimal ,"
    )


def _parse(cell: str, mark: str) -> float | None:
    cell = _tidy(cell)
    if cell.lower().lstrip("+-") in ("inf", "infinity"):
        return float(cell)
    if not _NUMBER[mark].fullmatch(cell) or not re.match(r"\W*\d", cell):
        return None
    plain = cell.replace("," if mark == "." else ".", "").replace(mark, ".")
    return float(plain.lower().replace("d", "e"))


def _is_code(cell: str) -> bool:
    is_digits = cell.isascii() and cell.isdigit()
    return is_digits and (not _fits_integer(cell) or cell != str(int(cell)))


def _fits_integer(cell: str) -> bool:
    return bool(re.fullmatch(r"[+-]?[0-9]{1,19}", cell)) and abs(int(cell)) < 2**63


def _convert(
    cells: list[tuple[int, str]],
    mark: str,
    name: str,
    is_position: bool,
    path: PathLike,
) -> Column:
    """Return a column of integers, floats or, failing those, text."""
    missing = [cell.lower() in _MISSING for _, cell in cells]
    present = [item for item, gap in zip(cells, missing, strict=True) if not gap]
    parsed = [_parse(cell, mark) for _, cell in present]
    # Identifiers such as 007, or too long for an integer, must stay as they are.
    if not is_position and (None in parsed or any(_is_code(c) for _, c in present)):
        return Column([cell for _, cell in cells])
    if all(_fits_integer(cell) for _, cell in present):
        values = np.array([int(cell) for _, cell in present], np.int64)
    elif None not in parsed:
        values = np.array(parsed)
    elif all(_SEXAGESIMAL.fullmatch(cell) for _, cell in present):
        values = np.array([_tidy(cell).replace(",", ".") for _, cell in present])
    else:
        number, cell = present[parsed.index(None)]
        raise InputError(
            f"'{cell}' in line {number}, column {name} of {path} is not a number with "
            f"'{mark}' as its decimal mark; mend it, or set the mark with --decimal"
        )
    full = np.zeros(len(cells), values.dtype)
    full[~np.array(missing, bool)] = values
    return MaskedColumn(full, mask=missing) if any(missing) else Column(full)

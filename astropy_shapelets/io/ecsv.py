"""ECSV, with the care that astropy's reader and writer do not take over text cells."""

import csv
import io
import re

import numpy as np
from astropy.table import Table
from astropy.table.meta import get_header_from_yaml

from .._typing import PathLike
from ..errors import warn

# A line break would split a row, and readers strip blanks from the ends of a cell.
_UNSAFE = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029\ud800-\udfff]|^\s|\s$")


def write_ecsv(table: Table) -> str:
    """Return a table as text in which no row can be taken for a comment.

    A character that a cell cannot keep, such as a line break, is written as an escape.
    """
    table = table.copy(copy_data=False)
    for name in table.colnames:
        if table[name].dtype.kind == "U" and not hasattr(table[name], "mask"):
            cells, order = np.unique(np.asarray(table[name]), return_inverse=True)
            table[name] = np.array([_UNSAFE.sub(_escape, c) for c in cells], str)[order]
    table.write(stream := io.StringIO(), format="ascii.ecsv")
    header, rows = _split(stream.getvalue().replace("\r\n", "\n").split("\n"))
    return "\n".join([*header, *(_quote_hash(row, " ") for row in rows)])


def read_ecsv(lines: list[str], path: PathLike) -> Table:
    """Read a table, and tell comments from rows whose first cell starts with "#".

    astropy writes such a row unquoted, as did release 0.1.0.
    """
    header, rows = _split([line for line in lines if line.strip()])
    empty = Table.read(header, format="ascii.ecsv", guess=False)
    delimiter = "," if re.search(r"^# delimiter: '?,", "\n".join(header), re.M) else " "
    doubtful = [
        number
        for number, row in enumerate(rows)
        if row.startswith("#")
        and empty.columns[0].dtype.kind == "U"
        and len(next(csv.reader([row], delimiter=delimiter))) == len(empty.columns)
    ]
    if len(doubtful) == len(rows) or _is_result(empty):
        for number in doubtful:
            rows[number] = _quote_hash(rows[number], delimiter)
    elif doubtful:
        warn(
            f"{len(doubtful)} rows of {path} start with '#', so they are taken as "
            "comments; if they are sources, put quotes around their first cell"
        )
    table = Table.read(header + rows, format="ascii.ecsv", guess=False)
    if any(line.rstrip() == "#" for line in header) and _is_result(empty):
        # astropy drops the blank lines by which YAML marks a line break in a text.
        stored = get_header_from_yaml(line[2:] for line in header[1:-1]).get("meta", {})
        table.meta = {k: v for k, v in stored.items() if k != "__serialized_columns__"}
    return table


def _is_result(table: Table) -> bool:
    return {"frame", "version"} <= table.meta.keys()


def _split(lines: list[str]) -> tuple[list[str], list[str]]:
    """Return the lines up to the columns' names, and the rest."""
    names = next((n for n, line in enumerate(lines) if not line.startswith("#")), 0)
    return lines[: names + 1], lines[names + 1 :]


def _quote_hash(row: str, delimiter: str) -> str:
    first, gap, rest = row.partition(delimiter)
    return f'"{first}"{gap}{rest}' if first.startswith("#") else row


def _escape(match: re.Match[str]) -> str:
    return "\\x20" if match[0] == " " else match[0].encode("unicode_escape").decode()

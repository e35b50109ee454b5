"""Write results so that nothing is lost, and read them back."""

import json
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from io import BytesIO
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u
from astropy.table import QTable

from .._typing import PathLike
from ..errors import InputError, import_extra, warn
from .ecsv import read_ecsv, write_ecsv
from .files import first_line, reading
from .outputs import Stamp, check_output, make_folder, replace_atomically
from .parquet import read_parquet, write_parquet

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "check_output",
    "find_format",
    "make_folder",
    "read_entry",
    "read_result",
    "render_figure",
    "replace_atomically",
    "to_plain",
    "write_figure",
    "write_result",
]

FORMATS = {".asdf": "asdf", ".fits": "fits", ".fit": "fits", ".ecsv": "ecsv"}
FORMATS[".parquet"] = "parquet"
# FITS allows no longer keyword without HIERARCH.
_LONGEST_KEYWORD = 8
# What 80 characters leave for a key and its value, after "HIERARCH", "=" and quotes.
_CARD_ROOM = 64
# The characters of a number in a fixed-format card.
_LONGEST_NUMBER = 20
# Holds the values that are too long to follow a long keyword.
_OVERFLOW = "moremeta"
# Keywords that mean something to FITS itself, so that no entry of meta may take them.
_RESERVED = re.compile(
    r"xtension|simple|bitpix|naxis\d*|[pg]count|tfields|theap|end|extend|ext(name|ver)"
    r"|comments?|history|continue|hierarch|checksum|datasum|bscale|bzero|blank"
    r"|t(type|form|unit|null|scal|zero|disp|bcol|dim|ctyp|cuni|crpx|crvl|cdlt|rpos)\d+"
    r"|z(image|table)|groups|timesys|[mj]*dref[if]?|dateref|time\w+|tref\w+|"
    + _OVERFLOW
)
# ASDF holds no integer beyond this in its tree.
_LARGEST_INTEGER = 2**63 - 2


def find_format(path: PathLike) -> str:
    """Return the format that an output's suffix asks for."""
    if (suffix := Path(path).suffix.lower()) not in FORMATS:
        raise InputError(
            f"the output {path} must end in .asdf, .fits, .ecsv or .parquet"
        )
    if suffix == ".parquet":
        import_extra("pyarrow", "parquet")
    return FORMATS[suffix]


def write_result(
    path: Path, catalog: QTable, *, expected: Stamp | None = None, **others: object
) -> None:
    """Write a catalogue; an ASDF file also holds ``others`` under their names.

    What the format cannot hold never costs the catalogue: an entry of ``meta`` is then
    written as text, and one of ``others`` is left out with a warning. ``expected`` is
    as for `replace_atomically`.
    """
    kind = find_format(path)
    with replace_atomically(path, expected) as scratch:
        if kind == "fits":
            _make_fits_safe(catalog).write(scratch, format="fits")
            return
        write = {"asdf": _write_asdf, "ecsv": _write_ecsv, "parquet": _write_parquet}[
            kind
        ]
        try:
            write(scratch, {"catalog": catalog, **others})
        except (OSError, MemoryError):
            raise
        # YAML, the schemas and each converter refuse a value in their own ways.
        except Exception:
            plain = catalog.copy(copy_data=False)
            plain.meta = to_plain(catalog.meta)
            kept = _keep_savable(others, path) if kind == "asdf" else {}
            write(scratch, {"catalog": plain, **kept})


def render_figure(figure: "Figure", path: Path) -> bytes:
    """Return a figure in the format that a name's suffix asks for."""
    figure.savefig(stream := BytesIO(), format=path.suffix[1:].lower())
    return stream.getvalue()


def write_figure(path: Path, figure: "Figure | bytes") -> None:
    """Write a figure, which may already be rendered."""
    content = figure if isinstance(figure, bytes) else render_figure(figure, path)
    with replace_atomically(path) as scratch:
        scratch.write_bytes(content)


def read_result(path: Path) -> QTable:
    """Read the catalogue of a result, with its ``meta`` as it was before writing."""
    kind = find_format(path)
    if kind == "asdf":
        return read_entry(path, "catalog")
    if kind == "parquet":
        return read_parquet(path)
    with reading(path):
        if kind == "ecsv":
            return QTable(read_ecsv(path.read_text("utf-8").split("\n"), path))
        table = QTable.read(
            path, format="fits", mask_invalid=False, character_as_bytes=False
        )
    table.meta = {key.lower(): _from_card(value) for key, value in table.meta.items()}
    table.meta |= table.meta.pop(_OVERFLOW, {})
    return table


def read_entry(path: PathLike, key: str) -> Any:
    """Read a top-level entry of an ASDF file."""
    from .asdf.files import read_asdf

    tree = read_asdf(path)
    if key not in tree:
        raise InputError(f"{path} holds no '{key}'; give a file that measure wrote")
    return tree[key]


def to_plain(value: Any) -> Any:
    """Return nested values as the built-in types that every format can hold."""
    if isinstance(value, Mapping):
        return {str(key): to_plain(item) for key, item in value.items()}
    if isinstance(value, u.Quantity):
        return str(value)
    if isinstance(value, np.ndarray | np.generic) and value.dtype != np.longdouble:
        return to_plain(value.tolist())
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if isinstance(value, str | os.PathLike):
        # A file's name may hold bytes that are not text in any encoding.
        return os.fspath(value).encode("utf-8", "backslashreplace").decode()
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, int):
        return int(value) if abs(value) <= _LARGEST_INTEGER else str(value)
    return float(value) if isinstance(value, Real | Decimal) else to_plain(str(value))


def _keep_savable(others: dict[str, object], path: Path) -> dict[str, object]:
    kept = {}
    for name, value in others.items():
        try:
            _write_asdf(BytesIO(), {name: value})
            kept[name] = value
        except Exception as error:
            warn(f"{path} lacks the {name}, which cannot be saved: {first_line(error)}")
    return kept


def _write_ecsv(path: Path, tree: dict[str, Any]) -> None:
    path.write_text(write_ecsv(tree["catalog"]), "utf-8", newline="")


def _write_parquet(path: Path, tree: dict[str, Any]) -> None:
    write_parquet(path, tree["catalog"])


def _write_asdf(path: Path | BytesIO, tree: dict[str, Any]) -> None:
    import asdf

    from .asdf.psfs import savable_psf

    if isinstance(tree.get("psf"), list):
        tree["psf"] = [savable_psf(psf) for psf in tree["psf"]]
    elif "psf" in tree:
        tree["psf"] = savable_psf(tree["psf"])
    asdf.AsdfFile(tree).write_to(path)


def _make_fits_safe(catalog: QTable) -> QTable:
    """Return a table whose text and ``meta`` fit FITS, which holds only ASCII."""
    table = QTable(catalog, copy=False)
    table.meta, rest = {}, {}
    for key, value in to_plain(catalog.meta).items():
        card = _to_card(value)
        # astropy rounds a longer number, so its exact value is kept too.
        if isinstance(card, float) and len(repr(card)) > _LONGEST_NUMBER:
            rest[key] = value
        if _RESERVED.fullmatch(key) or not re.fullmatch(r"[a-z][a-z\d_]*", key):
            rest[key] = value
        elif len(key) <= _LONGEST_KEYWORD:
            table.meta[key.upper()] = card
        elif len(key) + len(str(card)) <= _CARD_ROOM:
            table.meta[f"HIERARCH {key}"] = card
        else:
            rest[key] = value
    if rest:
        table.meta[_OVERFLOW.upper()] = _to_card(rest)
    for name in table.colnames:
        if table[name].dtype.kind == "U":
            table[name] = np.char.encode(table[name], "ascii", "backslashreplace")
    return table


def _to_card(value: object) -> float | str:
    """Keep what a card holds as it is, and write all else as JSON."""
    if isinstance(value, int) or (isinstance(value, float) and np.isfinite(value)):
        return value
    is_word = isinstance(value, str) and re.fullmatch(r"[\w.+-]+", value, re.ASCII)
    if is_word and _from_card(value) == value:
        return str(value)
    text = json.dumps(value)
    for character in "'&\x7f":
        text = text.replace(character, f"\\u{ord(character):04x}")
    return text


def _from_card(value: Any) -> Any:
    with suppress(TypeError, ValueError):
        return json.loads(value)
    return value

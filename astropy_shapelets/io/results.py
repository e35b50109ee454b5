"""Write results so that nothing is lost, and read them back."""

import json
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import QTable

from .._typing import PathLike
from ..errors import InputError
from .files import reading

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = {".asdf": "asdf", ".fits": "fits", ".fit": "fits", ".ecsv": "ecsv"}
# FITS allows no longer keyword without HIERARCH.
_LONGEST_KEYWORD = 8
# What 80 characters leave for a key and its value, after "HIERARCH", "=" and quotes.
_CARD_ROOM = 64
# Holds the values that are too long to follow a long keyword.
_OVERFLOW = "moremeta"


def check_output(
    path: PathLike, *, overwrite: bool, inputs: Iterable[PathLike] = ()
) -> Path:
    """Make sure, before any work, that a file can and may be written."""
    path = Path(path).expanduser()
    if os.path.isdir(path):
        raise InputError(f"the output {path} is a folder; name a file")
    if not os.path.isdir(path.parent):
        raise InputError(
            f"the output's folder {path.parent} does not exist; create it or choose "
            "another"
        )
    if os.path.exists(path):
        if any(os.path.exists(item) and path.samefile(item) for item in inputs):
            raise InputError(f"the output {path} is also an input; choose another name")
        if not overwrite:
            raise InputError(
                f"{path} exists; choose another name, or replace it with --overwrite"
            )
    probe = _name_scratch(path)
    with _writing(path):
        with suppress(FileNotFoundError):
            path.stat()
        probe.touch()
        probe.unlink()
    return path


def make_folder(path: Path) -> None:
    """Create an output folder, with any that lead to it."""
    with _writing(path, "made"):
        path.mkdir(parents=True, exist_ok=True)


def find_format(path: PathLike) -> str:
    """Return the format that an output's suffix asks for."""
    if (suffix := Path(path).suffix.lower()) not in FORMATS:
        raise InputError(f"the output {path} must end in .asdf, .fits or .ecsv")
    return FORMATS[suffix]


@contextmanager
def replace_atomically(path: Path) -> Iterator[Path]:
    """Yield a scratch path, which becomes ``path`` only once it is complete."""
    scratch = _name_scratch(path)
    try:
        with _writing(path):
            yield scratch
            with open(scratch, "rb+") as stream:
                os.fsync(stream.fileno())
            os.replace(scratch, path.resolve())
    finally:
        scratch.unlink(missing_ok=True)


def write_result(path: Path, catalog: QTable, **others: object) -> None:
    """Write a catalogue; an ASDF file also holds ``others`` under their names."""
    kind = find_format(path)
    with replace_atomically(path) as scratch:
        if kind == "asdf":
            _write_asdf(scratch, {"catalog": catalog, **others})
        elif kind == "fits":
            _make_fits_safe(catalog).write(scratch, format="fits")
        else:
            with open(scratch, "w", encoding="utf-8", newline="") as stream:
                catalog.write(stream, format="ascii.ecsv")


def write_figure(path: Path, figure: "Figure") -> None:
    """Write a figure in the format that the name's suffix asks for."""
    with replace_atomically(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower())


def read_result(path: Path) -> QTable:
    """Read the catalogue of a result, with its ``meta`` as it was before writing."""
    kind = find_format(path)
    if kind == "asdf":
        return read_entry(path, "catalog")
    with reading(path):
        if kind == "ecsv":
            return QTable.read(path, format="ascii.ecsv", encoding="utf-8")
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
    if isinstance(value, np.ndarray | np.generic):
        return to_plain(value.tolist())
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if isinstance(value, str | os.PathLike):
        # A file's name may hold bytes that are not text in any encoding.
        return os.fspath(value).encode("utf-8", "backslashreplace").decode()
    return value


def _write_asdf(path: Path, tree: dict[str, Any]) -> None:
    import asdf

    from .asdf.psfs import savable_psf

    if isinstance(tree.get("psf"), list):
        tree["psf"] = [savable_psf(psf) for psf in tree["psf"]]
    elif "psf" in tree:
        tree["psf"] = savable_psf(tree["psf"])
    asdf.AsdfFile(tree).write_to(path)


def _name_scratch(path: Path) -> Path:
    return path.resolve().with_name(f".{uuid.uuid4().hex}.part")


@contextmanager
def _writing(path: Path, verb: str = "written") -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path} cannot be {verb} ({error.strerror or error}); choose another"
        ) from error


def _make_fits_safe(catalog: QTable) -> QTable:
    """Return a table whose text and ``meta`` fit FITS, which holds only ASCII."""
    table = QTable(catalog, copy=False)
    table.meta, rest = {}, {}
    for key, value in to_plain(catalog.meta).items():
        card = _to_card(value)
        if len(key) <= _LONGEST_KEYWORD:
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

"""Opening input files, with a short message for each way in which that fails."""

import bz2
import gzip
import lzma
import os
import shutil
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import BinaryIO

from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from .._typing import PathLike
from ..errors import InputError, ShapeletsWarning

# Keyed by the bytes with which each format starts.
_DECOMPRESSORS = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_COMPRESSION_SUFFIXES = (".gz", ".bz2", ".xz", ".fz")
# A parser may quote the bytes that it choked on, at any length.
_LONGEST_CAUSE = 120


def existing_file(path: PathLike) -> Path:
    """Return the path of a file that exists and holds something."""
    path = Path(path).expanduser()
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder; name a file in it")
    if not os.path.exists(path):
        raise InputError(f"{path} does not exist; check the file's name and folder")
    if path.is_file() and path.stat().st_size == 0:
        raise InputError(f"{path} is empty; copy or download it again")
    return path


def bare_name(path: PathLike) -> str:
    """Return a file's name without its format and compression suffixes."""
    path = Path(path)
    if path.suffix.lower() in _COMPRESSION_SUFFIXES:
        path = path.with_suffix("")
    return path.stem


@contextmanager
def open_binary(path: PathLike) -> Iterator[BinaryIO]:
    """Open a file for reading. A compressed one is unpacked to a scratch file."""
    path = existing_file(path)
    with ExitStack() as stack:
        try:
            stream: BinaryIO = stack.enter_context(open(path, "rb"))
            start = stream.read(8)
            stream.seek(0)
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}") from error
        for magic, module in _DECOMPRESSORS.items():
            if start.startswith(magic):
                scratch = stack.enter_context(tempfile.TemporaryFile())
                _unpack(module.open(stream), scratch, path)
                stream = stack.enter_context(open(os.dup(scratch.fileno()), "rb"))
        yield stream


@contextmanager
def open_fits(path: PathLike, opened: BinaryIO | None = None) -> Iterator[fits.HDUList]:
    """Open a complete FITS file, memory-mapped and with BSCALE not applied.

    Passing the stream that is already ``opened`` saves unpacking the file again.
    """
    with open_binary(path) if opened is None else nullcontext(opened) as stream:
        stream.seek(0)
        if stream.read(6) != b"SIMPLE":
            raise InputError(f"{path} is not a FITS file; convert it to FITS")
        size = stream.seek(0, os.SEEK_END)
        stream.seek(0)
        with reading(path):
            hdus = fits.open(stream, do_not_scale_image_data=True, lazy_load_hdus=False)
        try:
            with reading(path):
                _check_complete(hdus, stream, size, path)
            yield hdus
        finally:
            hdus.close()


@contextmanager
def quiet() -> Iterator[None]:
    """Silence astropy's remarks on a file's form, but not our own warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore", AstropyWarning)
        warnings.simplefilter("always", ShapeletsWarning)
        yield
    for item in caught:
        warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Silence a parser's remarks on form, and turn its failures into `InputError`."""
    with quiet():
        try:
            yield
        except (InputError, MemoryError):
            raise
        except ImportError as error:
            raise InputError(
                f"{path} needs a package that is missing ({first_line(error)}); "
                "install it, as the 'space' extra does for Roman's compression"
            ) from error
        except Exception as error:
            raise damaged(path, error) from error


def first_line(cause: object) -> str:
    """Return enough of another library's message to quote in ours."""
    line = str(cause).strip().partition("\n")[0][:_LONGEST_CAUSE]
    return line.rstrip(".") or type(cause).__name__


def damaged(path: PathLike, cause: object) -> InputError:
    """Return the error for a file that cannot be parsed."""
    problem = f"{path} is truncated or corrupt ({first_line(cause)})"
    return InputError(f"{problem}; copy or download it again")


def _unpack(source: BinaryIO, target: BinaryIO, path: Path) -> None:
    try:
        with source:
            shutil.copyfileobj(source, target)
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        if getattr(error, "errno", None):
            raise InputError(
                f"{path} cannot be unpacked: {error}; set TMPDIR to a folder with room"
            ) from error
        raise damaged(path, error) from error
    target.seek(0)


def _check_complete(
    hdus: fits.HDUList, stream: BinaryIO, size: int, path: PathLike
) -> None:
    """Refuse a file that ends in an HDU; lacking only the last padding is harmless."""
    place = hdus[-1].fileinfo()
    end = place["datLoc"] + place["datSpan"]
    if size < end:
        stream.seek(place["hdrLoc"])
        stored = fits.Header.fromfile(stream)
        if size < place["datLoc"] + stored.data_size:
            raise damaged(path, f"{size} of {end} bytes")
    stream.seek(end)
    if (rest := stream.read(8)) and b"XTENSION".startswith(rest):
        raise damaged(path, f"HDU {len(hdus)} cannot be read")

"""Put files in place whole, and never over the work of another run."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from .._typing import PathLike
from ..errors import InputError

#: A file's size and time of change; empty if there is no file.
Stamp = tuple[int, ...]


class OutputTakenError(InputError):
    """Another run wrote an output meanwhile, so ours is ``kept`` under another name."""

    kept: Path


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


def read_stamp(path: Path) -> Stamp:
    """Return what changes whenever a file is written."""
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_size, status.st_mtime_ns


@contextmanager
def replace_atomically(path: Path, expected: Stamp | None = None) -> Iterator[Path]:
    """Yield a scratch path, which becomes ``path`` only once it is complete.

    Given the stamp that ``path`` had when the work began, a file that has come or
    changed since then is left alone, and `OutputTakenError` says where ours is.
    """
    scratch, target = _name_scratch(path), path.resolve()
    try:
        with _writing(path):
            yield scratch
            with open(scratch, "rb+") as stream:
                os.fsync(stream.fileno())
            is_unchanged = bool(expected) and expected == read_stamp(target)
            is_ours = expected is None or is_unchanged or _claim(target)
            if not is_ours:
                others = (path.with_suffix(f".{n}{path.suffix}") for n in count(1))
                target = next(filter(_claim, others))
            os.replace(scratch, target)
    finally:
        with suppress(OSError):
            scratch.unlink()
    if not is_ours:
        error = OutputTakenError(
            f"another run wrote {path} while this one was working, so this result is "
            f"in {target}; give each run its own output"
        )
        error.kept = target
        raise error


def _claim(path: Path) -> bool:
    """Create an empty file, which only one of several processes can do."""
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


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

"""Reading a whole ASDF file, with a short message for one that cannot be read."""

from os import PathLike, fspath
from typing import Any

import asdf
from asdf.treeutil import iter_tree
from asdf.util import load_yaml

from ..._version import __version__
from ...errors import InputError
from .extension import FORMAT_VERSIONS, ROOT_URI

_BOOKKEEPING = ("asdf_library", "history")


def read_asdf(path: str | PathLike[str]) -> dict[str, Any]:
    """Read everything in an ASDF file, and close it.

    Unlike `asdf.open`, this verifies the checksums, and refuses a file from a newer
    format instead of handing back raw mappings.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    tree : dict
        What was saved, without ASDF's own ``asdf_library`` and ``history``.
    """
    name = fspath(path)
    try:
        with open(name, "rb") as stream:
            _check_header(name, stream.read(64))
        with open(name, "rb") as stream:
            _check_tags(name, load_yaml(stream, tagged=True))
        options = {"lazy_load": False, "memmap": False, "validate_checksums": True}
        with (
            open(name, "rb") as stream,
            asdf.open(stream, lazy_tree=False, **options) as file,
        ):
            return {k: v for k, v in file.tree.items() if k not in _BOOKKEEPING}
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(
            f"cannot open {name}: {error.strerror}; check the path"
        ) from error
    # asdf, PyYAML, NumPy and each converter fail in their own ways on damaged bytes.
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:120] or type(error).__name__
        raise InputError(
            f"{name} is a truncated or damaged ASDF file ({cause}); "
            "copy it or make it again"
        ) from error


def _check_header(name: str, header: bytes) -> None:
    if not header.startswith(b"#ASDF "):
        raise InputError(f"{name} is not an ASDF file; check its name and its contents")
    known = {
        "#ASDF": ["1.0.0"],
        "#ASDF_STANDARD": [str(v) for v in asdf.versioning.supported_versions],
    }
    for line in header.decode("ascii", "replace").splitlines()[:-1]:
        key, _, version = line.partition(" ")
        if key in known and version not in known[key]:
            raise InputError(
                f"{name} is in a newer ASDF format ({line[1:]}) than asdf "
                f"{asdf.__version__} reads; upgrade asdf"
            )


def _check_tags(name: str, tree: Any) -> None:
    manager = asdf.AsdfFile().extension_manager
    if not any(ROOT_URI in (e.extension_uri or "") for e in manager.extensions):
        raise InputError(
            f"cannot read {name}: asdf does not find astropy_shapelets' entry points; "
            "install the package with pip"
        )
    for node in iter_tree(tree):
        tag = getattr(node, "_tag", None) or ""
        if tag.startswith(ROOT_URI) and not manager.handles_tag(tag):
            raise InputError(
                f"{name} is in a newer format: it holds a {tag.rpartition('/')[2]}, "
                f"but astropy_shapelets {__version__} reads up to format "
                f"{FORMAT_VERSIONS[0]}; upgrade astropy_shapelets"
            )

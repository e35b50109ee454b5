"""Reading a whole ASDF file, with a short message for one that cannot be read."""

from typing import Any

import asdf
from asdf.treeutil import iter_tree
from asdf.util import load_yaml

from ..._typing import PathLike
from ..._version import __version__
from ...errors import InputError
from ..files import first_line
from . import FORMAT_VERSIONS, ROOT_URI

_BOOKKEEPING = ("asdf_library", "history")
# Everything is read and verified at once, so that the file can be closed.
_EAGER = {"lazy_load": False, "lazy_tree": False, "validate_checksums": True}
# Enough for the two lines that give the format's versions.
_HEADER_BYTES = 64


def read_asdf(path: PathLike) -> dict[str, Any]:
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

    Examples
    --------
    >>> import asdf
    >>> from astropy_shapelets import Shapelet2D, read_asdf
    >>> asdf.AsdfFile({"galaxy": Shapelet2D(0, beta=2, c0_0=5)}).write_to("a.asdf")
    >>> read_asdf("a.asdf")
    {'galaxy': <Shapelet2D(n_max=0, x_0=0., y_0=0., beta=2., c0_0=5.)>}
    """
    try:
        with open(path, "rb") as stream, open(path, "rb") as whole:
            _check_header(path, stream.read(_HEADER_BYTES))
            _check_tags(path, load_yaml(whole, tagged=True))
        with open(path, "rb") as stream, asdf.open(stream, **_EAGER) as file:
            return {k: v for k, v in file.tree.items() if k not in _BOOKKEEPING}
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        problem = f"cannot open {path}: {error.strerror}"
        raise InputError(f"{problem}; check the path") from error
    # asdf, PyYAML, NumPy and each converter fail in their own ways on damaged bytes.
    except Exception as error:
        problem = f"{path} is a truncated or damaged ASDF file ({first_line(error)})"
        raise InputError(f"{problem}; copy it or make it again") from error


def _check_header(name: PathLike, header: bytes) -> None:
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


def _check_tags(name: PathLike, tree: object) -> None:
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

"""What every converter is made from: a tag, a class and self-contained nodes."""

from collections.abc import Mapping, Sequence
from pkgutil import resolve_name
from typing import Any

import numpy as np
from asdf.extension import Converter
from asdf.tags.core import NDArrayType

from . import ROOT_URI

#: A mapping in an ASDF tree, whose values are of every kind.
Node = dict[str, Any]


def detached(value: Any) -> Any:
    """Copy nested containers as dicts and lists, and every array into its own memory.

    On writing, this keeps a view from dragging its whole base into the file. On
    reading, it frees the result from the file, which may then close.
    """
    from astropy.units import Equivalency

    if isinstance(value, NDArrayType):
        value = value[...]
    if isinstance(value, np.ndarray):
        return np.array(value, subok=not isinstance(value, np.memmap))
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Equivalency):
        return value
    if isinstance(value, Mapping):
        return {key: detached(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return [detached(item) for item in value]
    if hasattr(value, "colnames"):
        table = value.copy()
        table.meta = detached(value.meta)
        return table
    return value


class NamedConverter(Converter):
    """A converter between one of our tags and one of our classes."""

    tags: Sequence[str] = ()
    types: Sequence[str] = ()

    def __init__(self, name: str, class_path: str) -> None:
        # Every version of the tag is read. The class is named, not imported, so that
        # a program which never meets it does not pay for it.
        self.tags = [f"{ROOT_URI}/tags/{name}-*"]
        self.types = [f"astropy_shapelets.{class_path}"]

    @property
    def cls(self) -> Any:
        """The class itself."""
        return resolve_name(self.types[0])

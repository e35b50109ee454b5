"""Plain, self-contained values: what goes into a tree, and what comes out of one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from asdf.tags.core import NDArrayType


def detached(value: Any) -> Any:
    """Copy nested containers as dicts and lists, and every array into its own memory.

    On writing, this keeps a view from dragging its whole base into the file. On
    reading, it frees the result from the file, which may then close.
    """
    if isinstance(value, NDArrayType):
        value = value[...]
    if isinstance(value, np.ndarray):
        return np.array(value, subok=not isinstance(value, np.memmap))
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Mapping):
        return {key: detached(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return [detached(item) for item in value]
    if hasattr(value, "colnames"):
        table = value.copy()
        table.meta = detached(value.meta)
        return table
    return value

"""The table that both estimators return."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import QTable

from .._version import __version__
from ..imaging.wcs import sky_position

__all__ = ["ShearTable"]


class ShearTable(QTable):
    """The `~astropy.table.QTable` that an estimator's ``measure`` returns.

    The class only gives the table its own versioned tag in ASDF files.
    """


def make_shear_table(
    *,
    label: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    snr: np.ndarray,
    e: np.ndarray,
    r: np.ndarray,
    flags: np.ndarray,
    wcs: Any,
    meta: Mapping[str, Any],
    extra: Mapping[str, np.ndarray] | None = None,
) -> ShearTable:
    """Assemble the result.

    ``e`` has shape ``(n, 2)`` and ``r[:, i, j]`` is the response of ``e[:, i]`` to
    shear component ``j``. Given a ``wcs``, they must already be in sky axes.
    """
    columns: dict[str, Any] = {"label": label.copy(), "x": x.copy(), "y": y.copy()}
    if wcs is not None:
        ra, dec = sky_position(wcs, x, y)
        columns |= {"ra": ra << u.deg, "dec": dec << u.deg}
    columns |= {"snr": snr, "e1": e[:, 0].copy(), "e2": e[:, 1].copy()}
    columns |= {f"r{i + 1}{j + 1}": r[:, i, j].copy() for i in (0, 1) for j in (0, 1)}
    columns |= {"flags": flags.astype(np.int32), **(extra or {})}
    frame = "pixel" if wcs is None else "sky"
    return ShearTable(
        columns, copy=False, meta={"frame": frame, "version": __version__, **meta}
    )

"""The table that both estimators return."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import QTable

from .._typing import WCSLike
from .._version import __version__
from ..imaging.wcs import sky_position
from .engine.rows import Rows

__all__ = ["ShearTable"]


class ShearTable(QTable):
    """The `~astropy.table.QTable` that an estimator's ``measure`` returns.

    The class only gives the table its own versioned tag in ASDF files.
    """


def make_shear_table(
    rows: Rows, label: np.ndarray | None, wcs: WCSLike | None, meta: Mapping[str, Any]
) -> ShearTable:
    """Assemble the result; by default the rows are labelled from 1.

    Given a ``wcs``, ``e`` and ``r`` must already be in sky axes.
    """
    label = np.arange(1, len(rows.x) + 1) if label is None else label
    columns = {"label": label, "x": rows.x, "y": rows.y}
    if wcs is not None:
        ra, dec = sky_position(wcs, rows.x, rows.y)
        columns |= {"ra": ra << u.deg, "dec": dec << u.deg}
    columns |= {"snr": rows.snr, "e1": rows.e[:, 0], "e2": rows.e[:, 1]}
    columns |= {f"r{i + 1}{j + 1}": rows.r[:, i, j] for i in (0, 1) for j in (0, 1)}
    columns |= {"flags": rows.flags.astype(np.int32), "size": rows.size}
    columns |= {"n_peaks": rows.n_peaks}
    frame = "pixel" if wcs is None else "sky"
    return ShearTable(columns, meta={"frame": frame, "version": __version__, **meta})

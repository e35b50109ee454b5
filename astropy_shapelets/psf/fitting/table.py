"""The table of the sources considered for a PSF."""

import numpy as np
from astropy.table import QTable

from ..stars.stamps import Shapes
from .fit import StarFit


def make_star_table(
    label: np.ndarray, position: np.ndarray, shapes: Shapes, reason: np.ndarray
) -> QTable:
    """Return the table before the fit; `build_psf` describes its columns."""
    table = QTable({"label": label, "x": position[:, 0], "y": position[:, 1]})
    table["flux"], table["snr"] = shapes.flux, shapes.snr
    table["radius"], (table["g1"], table["g2"]) = shapes.radius, shapes.g.T
    for name in ("model_radius", "model_g1", "model_g2"):
        table[name] = np.full(len(label), np.nan)
    table["used"] = table["reserved"] = np.zeros(len(label), bool)
    table["reason"] = reason.astype("U9")
    return table


def record_fit(
    table: QTable, rows: np.ndarray, fit: StarFit, reserved: np.ndarray
) -> None:
    """Enter what the fit found for these rows."""
    for prefix, shapes in (("", fit.measured), ("model_", fit.modelled)):
        table[f"{prefix}radius"][rows] = shapes.radius
        table[f"{prefix}g1"][rows], table[f"{prefix}g2"][rows] = shapes.g.T
    table["flux"][rows], table["reason"][rows] = fit.flux, fit.reason
    table["used"][rows] = (fit.reason == "") & ~reserved
    table["reserved"][rows] = (fit.reason == "") & reserved

"""The table that both estimators return."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from astropy import units as u
from astropy.table import QTable

from .._version import __version__
from .engine.rows import Rows

__all__ = ["ShearTable"]

#: The columns that hold `Rows.terms`, indexed ``[component, operator]``.
TERMS = (("r11", "r12", "e1"), ("r21", "r22", "e2"))


class ShearTable(QTable):
    """The `~astropy.table.QTable` that an estimator's ``measure`` returns.

    The class only gives the table its own versioned tag in ASDF files. Its columns are
    listed in :doc:`/shear`.

    Examples
    --------
    >>> from astropy_shapelets import ShearEstimator, simulate_field
    >>> field = simulate_field((400, 400), seed=1)
    >>> table = ShearEstimator(field.psf_image()).measure(field.data)
    >>> print(f"S/N {table['snr'].max():.0f} at most, in {table.meta['frame']} axes")
    S/N 1504 at most, in pixel axes
    """


class FluxScale(NamedTuple):
    """A band's name, if it has one, and its zero point, if that is known."""

    band: str | None
    zero_point: float | None

    @property
    def suffix(self) -> str:
        """What follows ``flux`` and ``flux_err`` in the names of its columns."""
        return "" if self.band is None else f"_{self.band}"

    @property
    def unit(self) -> u.Quantity | float:
        """The flux of a source whose pixels sum to 1."""
        return 1.0 if self.zero_point is None else (self.zero_point * u.ABmag).to(u.nJy)


def coupling_names(column: str) -> list[list[str]]:
    """Return the columns that tell what a cut in ``column`` adds to each of `TERMS`."""
    return [[f"q{name[1:]}_{column}" for name in row] for row in TERMS]


def make_shear_table(
    rows: Rows,
    label: np.ndarray | None,
    sky: tuple[np.ndarray, np.ndarray] | None,
    scales: Sequence[FluxScale],
    meta: Mapping[str, Any],
) -> ShearTable:
    """Assemble the result; by default the rows are labelled from 1.

    Given their ``sky`` positions in degrees, the rows must already be in sky axes.
    """
    label = np.arange(1, len(rows.x) + 1) if label is None else label
    columns = {"label": label, "x": rows.x, "y": rows.y}
    if sky is not None:
        columns |= {"ra": sky[0] << u.deg, "dec": sky[1] << u.deg}
    terms = as_columns(TERMS, np.moveaxis(rows.terms, 0, -1))
    columns |= {"snr": rows.snr} | {name: terms[name] for name in sorted(terms)}
    columns |= {"flags": rows.flags.astype(np.int32), "size": rows.size}
    columns |= {"n_peaks": rows.n_peaks}
    units = {"snr": 1.0, "size": 1.0}
    for index, scale in enumerate(scales):
        columns[f"flux{scale.suffix}"] = rows.flux[:, index] * scale.unit
        columns[f"flux_err{scale.suffix}"] = rows.flux_err[:, index] * scale.unit
        units[f"flux{scale.suffix}"] = u.Quantity(scale.unit).value
    for index, (name, unit) in enumerate(units.items()):
        coupling = np.moveaxis(rows.coupling[:, index], 0, -1)
        columns |= as_columns(coupling_names(name), coupling * unit)
    frame = "pixel" if sky is None else "sky"
    return ShearTable(columns, meta={"frame": frame, "version": __version__, **meta})


def as_columns(
    names: Sequence[Sequence[str]], array: np.ndarray
) -> dict[str, np.ndarray]:
    """Split ``array[component, operator, row]`` into the columns with these names."""
    return {
        name: array[i, j] for i, row in enumerate(names) for j, name in enumerate(row)
    }

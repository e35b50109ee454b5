"""What each row of a shear table contributes to a mean, as plain arrays."""

from typing import NamedTuple

import numpy as np
from astropy.table import Table

from ..errors import InputError
from ..shear.estimator import ShearEstimator
from ..shear.methods import ESTIMATORS
from .positions import as_floats, lower_meta

SHEAR_COLUMNS = ("e1", "e2", "r11", "r12", "r21", "r22")
# Peaks this many betas apart share light and noise, so their errors correlate.
_CLUSTER_SIZE = 16


class ShearTerms(NamedTuple):
    """The shapes and responses of some sources.

    ``e`` is ``(n, 2)`` and ``r`` is ``(n, 2, 2)``. Rows with the same ``cluster`` may
    have correlated errors. ``strong`` selects the exact strong-shear relation.
    """

    e: np.ndarray
    r: np.ndarray
    cluster: np.ndarray
    strong: bool

    def take(self, rows: np.ndarray) -> "ShearTerms":
        """Return a subset of the rows."""
        return ShearTerms(self.e[rows], self.r[rows], self.cluster[rows], self.strong)

    @property
    def measured(self) -> np.ndarray:
        """Which rows carry any weight."""
        return np.asarray(self.e.any(1) | self.r.any((1, 2)))

    @property
    def response(self) -> np.ndarray:
        """Each row's response, averaged over the direction of the shear."""
        return (self.r[:, 0, 0] + self.r[:, 1, 1]) / 2

    def turned(self, angle: np.ndarray) -> "ShearTerms":
        """Turn each source anticlockwise by its own angle."""
        spin = np.exp(2j * np.nan_to_num(angle))
        e = (self.e[:, 0] + 1j * self.e[:, 1]) * spin
        # A response is a part that no turn changes, and one that turns twice as fast.
        (r11, r12), (r21, r22) = self.r.transpose(1, 2, 0)
        mean, twist = (r11 + r22) / 2, (r21 - r12) / 2
        fast = ((r11 - r22) + 1j * (r12 + r21)) / 2 * spin**2
        r = [mean + fast.real, fast.imag - twist, fast.imag + twist, mean - fast.real]
        return self._replace(
            e=np.column_stack([e.real, e.imag]), r=np.column_stack(r).reshape(-1, 2, 2)
        )


def shear_terms(table: Table) -> ShearTerms:
    """Read and check the columns of a shear table."""
    check_shear_columns(table)
    # Stored by columns, along which NumPy works several times as fast as along six.
    values = np.array([as_floats(table[name]) for name in SHEAR_COLUMNS]).T
    if not np.isfinite(values).all():
        row = np.flatnonzero(~np.isfinite(values).all(1))[0]
        raise InputError(
            f"e or r is NaN, infinite or masked in row {row}; a source that was not "
            "measured must have zeros"
        )
    beta, cluster = lower_meta(table).get("beta"), np.arange(len(values))
    if np.isscalar(beta) and {"x", "y"} <= set(table.colnames):
        cell = _CLUSTER_SIZE * as_floats(beta)
        keys = [np.nan_to_num(as_floats(table[axis])) // cell for axis in "xy"]
        if "image" in table.colnames:
            keys.append(np.asarray(table["image"]))
        cluster = number_groups(*keys)
    r = values[:, 2:].reshape(-1, 2, 2)
    return ShearTerms(values[:, :2], r, cluster, is_strong(table))


def check_shear_columns(table: Table) -> None:
    """Refuse anything that is not a shear table or a dataset of them."""
    names = getattr(table, "colnames", ())
    if missing := [name for name in SHEAR_COLUMNS if name not in names]:
        raise InputError(
            f"the table has no column {', '.join(missing)}; pass the table that an "
            "estimator's measure returns"
        )


def is_strong(table: Table) -> bool:
    """Tell whether a table's estimator has a relation that is exact at any shear."""
    method = lower_meta(table).get("method", "")
    return ESTIMATORS.get(method, ShearEstimator)._exact_at_strong_shear


def number_groups(*keys: np.ndarray) -> np.ndarray:
    """Give each distinct combination of the keys a number of its own."""
    group = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        # Equal keys often come in long runs, and then only the runs need sorting.
        starts = np.r_[True, key[1:] != key[:-1]][: len(key)]
        values, code = np.unique(key[starts], return_inverse=True)
        group = group * len(values) + code[np.cumsum(starts) - 1]
    return group


def nothing_measured() -> InputError:
    """Return the error for a table in which no row has both weight and a position."""
    return InputError("no source in the table was measured; its flags column says why")


def from_distortion(ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve ``ratio = g / (1 + g**2)``; return ``g / ratio`` and ``dg / d(ratio)``.

    They are NaN where the ratio is beyond 0.5, which no shear gives.
    """
    root = np.sqrt(np.where(abs(ratio) < 0.5, 1 - 4 * ratio**2, np.nan))
    return 2 / (1 + root), 2 / (1 + root) / root

"""The mean shear of a set of sources, and its error."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from scipy.special import ndtr, stdtrit

from ..errors import InputError, warn
from ..shear.axes import to_sky_axes
from ..shear.estimator import ShearEstimator
from ..shear.methods import ESTIMATORS
from .positions import (
    as_floats,
    is_on_sky,
    mean_direction,
    sky_columns,
    turns_to_centre,
)

__all__ = ["MeanShear", "mean_shear"]

_COLUMNS = ("e1", "e2", "r11", "r12", "r21", "r22")
# Peaks this many betas apart share light and noise, so their errors correlate.
_CLUSTER_SIZE = 16
# Fewer clusters give no error; stamps stacked at one position would make only one.
_MIN_CLUSTERS = 10
# Below this significance the summed response could be noise, and a ratio to it is
# meaningless.
_MIN_RESPONSE_SIGNIFICANCE = 3.0
# In radians. Smaller turns cancel about the middle, to a part in 100,000 of the shear.
_NEGLIGIBLE_TURN = 2e-3
# A turn of 45 degrees exchanges g1 and g2, so their meaning then hangs on the middle.
_GREAT_TURN = np.pi / 4


@dataclass(frozen=True)
class MeanShear:
    """A reduced shear with 1-sigma errors, in the axes of the table it came from.

    Attributes
    ----------
    g1, g2 : float
        The shear; NaN if the sources have no significant response to shear.
    g1_err, g2_err : float
        Errors from the scatter of the sources (shape and pixel noise); infinite if
        the shear is NaN.
    n_sources : int
        The number of rows that carry weight.
    """

    g1: float
    g2: float
    g1_err: float
    g2_err: float
    n_sources: int

    def __str__(self) -> str:
        return (
            f"g1 = {self.g1:+.4f} +- {self.g1_err:.4f}, "
            f"g2 = {self.g2:+.4f} +- {self.g2_err:.4f}"
        )


class ShearTerms(NamedTuple):
    """What a shear table contributes to a mean, as plain arrays.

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


def mean_shear(table: Table) -> MeanShear:
    """Return the mean shear of the rows of a shear table.

    For `ShearEstimator` this solves ``sum(e) / sum(r_across) = g / (1 + |g|^2)``,
    which is exact for a constant reduced shear; ``r_across`` is the response at 45
    degrees to the shear. For `LinearShearEstimator` it solves ``sum(r) g = sum(e)``.

    Shears in sky axes are first carried to the axes at the middle of the sources,
    since north turns across a field that is wide or near a pole.

    Parameters
    ----------
    table : `~astropy.table.Table`
        From an estimator's ``measure``. Select rows by position only: any cut on
        brightness, size or shape depends on the shear and biases the mean.

    Returns
    -------
    shear : `MeanShear`

    Warns
    -----
    ShapeletsWarning
        If the summed response is consistent with zero, as for noise or stars alone;
        or if a pole is so near that north has no one direction in the field.
    """
    terms, centre, turn = in_common_axes(table)
    if turn > _GREAT_TURN:
        place = "RA {:.4f}, Dec {:+.4f}".format(*np.degrees(centre))
        warn(
            f"north turns by up to {np.degrees(turn):.0f} degrees across the field; "
            f"the mean g1 and g2 are in the axes at {place}"
        )
    result = solve_shear(terms)
    if np.isnan(result.g1):
        warn(
            f"no shear can be measured: the {result.n_sources} sources with weight "
            "have no significant response to shear; more resolved galaxies are needed"
        )
    return result


def in_common_axes(table: Table) -> tuple[ShearTerms, tuple[float, float], float]:
    """Return a table's terms in one set of axes, so that they can be added.

    With them come the ``(ra, dec)`` whose axes those are, and the largest turn that
    a source needed, all in radians.
    """
    terms, nowhere = shear_terms(table), (np.nan, np.nan)
    if not (is_on_sky(table) and {"ra", "dec"} <= set(table.colnames)):
        return terms, nowhere, 0.0
    ra, dec = sky_columns(table)
    placed = terms.r.any((1, 2)) & np.isfinite(ra + dec)
    if not placed.any():
        return terms, nowhere, 0.0
    centre = mean_direction(ra[placed], dec[placed])
    turns = turns_to_centre(ra, dec, centre)
    largest = float(np.abs(turns[placed]).max())
    if largest > _NEGLIGIBLE_TURN:
        terms = turned(terms, turns)
    return terms, centre, largest


def shear_terms(table: Table) -> ShearTerms:
    """Read and check the columns of a shear table."""
    names = getattr(table, "colnames", ())
    missing = [name for name in _COLUMNS if name not in names]
    if missing:
        raise InputError(
            f"the table has no column {', '.join(missing)}; pass the table that an "
            "estimator's measure returns"
        )
    values = np.stack([as_floats(table[name]) for name in _COLUMNS], axis=1)
    if not np.isfinite(values).all():
        row = np.flatnonzero(~np.isfinite(values).all(1))[0]
        raise InputError(
            f"e or r is NaN, infinite or masked in row {row}; a source that was not "
            "measured must have zeros"
        )
    meta = {str(key).lower(): value for key, value in table.meta.items()}
    cluster = np.arange(len(values))
    if np.isscalar(meta.get("beta")) and {"x", "y"} <= set(names):
        cell = _CLUSTER_SIZE * float(meta["beta"])
        keys = [np.nan_to_num(as_floats(table[axis])) // cell for axis in "xy"]
        if "image" in names:
            keys.append(np.asarray(table["image"]))
        cluster = _group(keys)
    strong = ESTIMATORS.get(
        meta.get("method", ""), ShearEstimator
    )._exact_at_strong_shear
    return ShearTerms(values[:, :2], values[:, 2:].reshape(-1, 2, 2), cluster, strong)


def turned(terms: ShearTerms, angle: np.ndarray) -> ShearTerms:
    """Turn each source anticlockwise by its own angle."""
    cos, sin = np.cos(np.nan_to_num(angle)), np.sin(np.nan_to_num(angle))
    rotation = np.moveaxis(np.array([[cos, -sin], [sin, cos]]), -1, 0)
    e, r = to_sky_axes(terms.e, terms.r, rotation)
    return terms._replace(e=e, r=r)


def with_mean_response(terms: ShearTerms) -> ShearTerms:
    """Give every source the mean response of all, or none if that is insignificant."""
    terms = terms._replace(strong=False)
    responds = np.isfinite(solve_shear(terms).g1)
    mean = responds * np.trace(terms.r.mean(0)) / 2 * np.eye(2)
    return terms._replace(r=np.broadcast_to(mean, terms.r.shape))


def carry_weight(terms: ShearTerms, position: np.ndarray) -> np.ndarray:
    """Return the rows that were measured and have a position."""
    measured = terms.e.any(1) | terms.r.any((1, 2))
    rows = np.flatnonzero(measured & np.isfinite(position))
    if not len(rows):
        raise InputError(
            "no source in the table was measured; its flags column says why"
        )
    return rows


def _group(keys: list[np.ndarray]) -> np.ndarray:
    """Give each distinct combination of the keys a number."""
    group = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        values, code = np.unique(key, return_inverse=True)
        group = group * len(values) + code
    return group


def solve_shear(terms: ShearTerms) -> MeanShear:
    """Return the mean shear of the terms; NaN, silently, if there is none."""
    terms = terms.take(np.flatnonzero(terms.e.any(1) | terms.r.any((1, 2))))
    n_sources = len(terms.e)
    groups, group = np.unique(terms.cluster, return_inverse=True)
    if len(groups) < _MIN_CLUSTERS:
        groups = group = np.arange(n_sources)
    e, r = np.zeros((len(groups), 2)), np.zeros((len(groups), 2, 2))
    np.add.at(e, group, terms.e)
    np.add.at(r, group, terms.r)
    if not _responds(terms.r):
        return MeanShear(np.nan, np.nan, np.inf, np.inf, n_sources)
    g, influence = _solve_strong(e, r) if terms.strong else _solve_weak(e, r)
    # Fitting the mean takes out one degree of freedom of the effective sample.
    trace = r[:, 0, 0] + r[:, 1, 1]
    leverage = min((trace**2).sum() / trace.sum() ** 2, 0.5)
    error = np.sqrt((influence**2).sum(0) / (1 - leverage)) * _student(1 / leverage)
    (g1, g2), (g1_err, g2_err) = g.tolist(), error.tolist()
    return MeanShear(g1, g2, g1_err, g2_err, n_sources)


def _student(count: float) -> float:
    """Return the factor that makes an error from so few values cover 68%."""
    return float(stdtrit(count - 1, ndtr(1)))


def _responds(r: np.ndarray) -> bool:
    """Tell whether the summed response is positive in every direction, beyond doubt."""
    total = r.sum(0)
    if len(r) < 2 or np.linalg.eigvalsh(total + total.T)[0] <= 0:
        return False
    trace = r[:, 0, 0] + r[:, 1, 1]
    error = np.sqrt(len(trace)) * trace.std(ddof=1) * _student(len(r))
    return bool(trace.sum() > _MIN_RESPONSE_SIGNIFICANCE * error)


def _solve_weak(e: np.ndarray, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the shear, and each row's first-order effect on it."""
    inverse = np.linalg.inv(r.sum(0))
    g = inverse @ e.sum(0)
    return g, (e - r @ g) @ inverse.T


def _solve_strong(e: np.ndarray, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `_solve_weak`, by the relation that is exact at any shear.

    A small extra shear across ``g`` only turns a sheared, otherwise isotropic
    population, and so turns ``sum(e)``. That ties the response across ``g`` to ``e``.
    """
    angle = np.arctan2(*e.sum(0)[::-1])
    along = np.array([np.cos(angle), np.sin(angle)])
    across = np.array([-along[1], along[0]])
    r_across = across @ r @ across
    ratio = e.sum(0) @ along / r_across.sum()
    root = np.sqrt(1 - 4 * ratio**2) if ratio < 0.5 else np.nan
    gain = 2 / (1 + root)
    influence = np.outer((e @ along - ratio * r_across) / root, along)
    influence += np.outer(e @ across, across)
    return gain * ratio * along, np.nan_to_num(
        gain * influence / r_across.sum(), nan=np.inf
    )

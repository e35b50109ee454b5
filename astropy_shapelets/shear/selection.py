"""Cuts made after the measurement, with the response that keeps them unbiased.

Shear moves sources across any cut on what was measured. For a weight ``w`` that is a
function of columns ``p``, the terms of a row become ``w [r | e] + sum(dw/dp q)``. The
``q`` are stored with the table, and the sum is found by calling the rule again on
nudged columns, so the rule may be a hard cut or any program.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import partial

import numpy as np
from astropy.table import QTable, Table
from numpy.typing import ArrayLike

from ..errors import InputError
from .rules import Rule, apply_rule, check_rule, with_columns
from .table import TERMS, ShearTable, as_columns, coupling_names

__all__ = ["select_sources", "tomographic_bins"]

# A column is nudged by so many times its noise. No peak in the sources' distribution is
# narrower than the noise, so this step misses at most 4% of its height, and of a cut's
# response there. A finer one would add scatter.
_STEP_PER_SIGMA = 0.5
# The least step, over the value, so that a cut among bright sources has some to move.
_LEAST_STEP = 0.02
# The noise of ``size`` is about the first over the S/N. The second is a usual size.
_SIZE_NOISE, _TYPICAL_SIZE = 1.5, 0.5


def select_sources(
    table: Table, rule: Rule, *, unlensed: Collection[str] = ()
) -> ShearTable:
    """Cut or weight a shear table by any rule, without biasing the shear.

    Indexing a table by S/N, size, flux or colour biases its shear by several percent,
    because lensing moves sources across the cut. This adds that motion to the response.

    Parameters
    ----------
    table : `~astropy.table.Table` or `ShearDataset`
        A shear table, fresh or read from a file, or the result of another selection. A
        dataset gives a dataset, whose parts are shown to the rule one at a time.
    rule : callable
        Takes the table and returns, for each row, a boolean or a weight from 0 to 1.
        It may read ``snr``, ``size``, the fluxes and their errors, and positions. It is
        called several times, on altered copies, so it must work out whatever it needs
        (a colour, a photometric redshift) from the table that it is given.
    unlensed : list of str, optional
        Columns of your own that the rule reads and that shear cannot change, such as a
        spectroscopic redshift. Reading any other draws a warning.

    Returns
    -------
    selected : `ShearTable`
        The same rows, with ``e`` and ``r`` those of the selection, and the rule's value
        in ``selected``. Do not index it by that column: rows just outside the cut hold
        part of the response. Rows far outside have zeros, and count for nothing.

    Raises
    ------
    InputError
        If the rule reads ``e`` or ``r``, or the table is from release 0.1.0.

    Warns
    -----
    ShapeletsWarning
        If the rule depends on anything else whose response to shear is not known.

    Examples
    --------
    >>> from astropy_shapelets import measure_image, mean_shear, simulate_field
    >>> from astropy_shapelets import select_sources
    >>> table = measure_image(simulate_field(seed=2, shear=(0.2, 0)).data).catalog
    >>> shear = mean_shear(select_sources(table, lambda t: t["snr"] > 12))
    >>> print(f"{shear.g1:.2f} +- {shear.g1_err:.2f}")
    0.22 +- 0.02
    """
    if not isinstance(table, Table) and hasattr(table, "map"):
        return table.map(partial(select_sources, rule=rule, unlensed=unlensed))
    table = _checked_table(table)
    measured = _measured_columns(table)
    weight = apply_rule(rule, table)
    check_rule(rule, table, weight, measured, unlensed)
    couplings = {name: _read(table, coupling_names(name)) for name in measured}
    terms = weight * _read(table, TERMS) + _motion_across(rule, table, couplings)
    changes = as_columns(TERMS, terms)
    for name, coupling in couplings.items():
        changes |= as_columns(coupling_names(name), weight * coupling)
    if "selected" in table.colnames:
        weight = weight * _values(table["selected"])
    selected = ShearTable(table, copy=True)
    selected.update(changes | {"selected": weight})
    return selected


def tomographic_bins(
    table: Table, quantity: Rule, edges: ArrayLike, *, unlensed: Collection[str] = ()
) -> list[ShearTable]:
    """Split a shear table into bins of a photometric redshift, or of any quantity.

    Parameters
    ----------
    table : `~astropy.table.Table`
        A shear table.
    quantity : callable
        Takes the table and returns a number for each row, as a rule of
        `select_sources` would work it out. A row that gets NaN is in no bin.
    edges : array_like
        The bins' edges, rising. Each bin includes its lower one.
    unlensed : list of str, optional
        As for `select_sources`.

    Returns
    -------
    bins : list of `ShearTable`
        One selection for each bin.

    Examples
    --------
    >>> from astropy_shapelets import ShearEstimator, mean_shear, simulate_field
    >>> from astropy_shapelets import tomographic_bins
    >>> field = simulate_field(seed=2, shear=(0.2, 0))
    >>> table = ShearEstimator(field.psf_image()).measure(field.data)
    >>> bins = tomographic_bins(table, lambda t: t["snr"], [5, 20, 1000])
    >>> [round(mean_shear(part).g1, 1) for part in bins]
    [0.2, 0.2]
    """
    limits = np.asanyarray(edges)
    if limits.ndim != 1 or len(limits) < 2 or not np.all(limits[1:] > limits[:-1]):
        raise InputError(f"edges must be two or more rising numbers, not {limits}")
    # Every bin shows the quantity the same tables in turn, so it runs once for each.
    # A dataset's parts are too many to remember.
    known: dict[int, np.ndarray] = {}

    def find_bin(shown: Table) -> np.ndarray:
        key = hash(tuple(np.asarray(c).tobytes() for c in shown.itercols()))
        if (found := known.get(key)) is None:
            values = np.ma.filled(quantity(shown), np.nan)
            found = np.searchsorted(limits, values, side="right") - 1
        return known.setdefault(key, found) if isinstance(table, Table) else found

    return [
        select_sources(table, lambda t, n=n: find_bin(t) == n, unlensed=unlensed)  # type: ignore[misc]
        for n in range(len(limits) - 1)
    ]


def _checked_table(table: Table) -> QTable:
    names = getattr(table, "colnames", ())
    if not {*TERMS[0], *TERMS[1], "snr"} <= set(names):
        raise InputError(
            "select_sources needs a shear table, with the columns snr, e1, e2 and r11 "
            f"to r22, not this {type(table).__name__}"
        )
    if coupling_names("snr")[0][0] not in names:
        raise InputError(
            "this table has no q columns, which hold the response of a cut. Release "
            "0.1.0 did not store them, so measure the images again"
        )
    return QTable(table, copy=False)


def _measured_columns(table: Table) -> list[str]:
    """Return the columns whose response is stored."""
    names = set(table.colnames)
    found = [name for name in table.colnames if coupling_names(name)[0][0] in names]
    needed = {q for name in found for row in coupling_names(name) for q in row}
    needed |= {_error_name(name) for name in found if name.startswith("flux")}
    if missing := sorted(needed - names):
        raise InputError(f"the table has lost {', '.join(missing)}, which cuts need")
    return found


def _error_name(flux: str) -> str:
    return flux.replace("flux", "flux_err", 1)


def _motion_across(
    rule: Rule, table: QTable, couplings: Mapping[str, np.ndarray]
) -> np.ndarray | float:
    """Return ``sum(dw/dp q)`` for each term, by central differences.

    Several columns are nudged together, in the proportions of their ``q``. Shear moves
    all the fluxes much alike, so a colour cut's slopes in each nearly cancel; taken one
    by one, their errors would not.
    """
    steps = {name: _step(table, name) for name in couplings}
    changes = {name: _change(rule, table, {name: steps[name]}) for name in steps}
    read = [name for name in steps if changes[name].any()]
    if not read:
        return 0.0
    # How many steps each column moves for a unit of each term.
    pace = np.array([_ratio(couplings[name], steps[name]) for name in read])
    if len(read) == 1:
        return changes[read[0]] * pace[0]
    motion = np.linalg.norm(pace, axis=0)
    for term in np.ndindex(motion.shape[:2]):
        nudges = {name: _ratio(couplings[name][term], motion[term]) for name in read}
        motion[term] *= _change(rule, table, nudges)
    return motion


def _step(table: QTable, name: str) -> np.ndarray:
    """Return how far to nudge a column; zero in rows that have no measurement."""
    snr = _values(table["snr"])
    if name == "size":
        step = np.maximum(
            _STEP_PER_SIGMA * _SIZE_NOISE / snr.clip(1), _LEAST_STEP * _TYPICAL_SIZE
        )
    else:
        sigma = 1.0 if name == "snr" else _values(table[_error_name(name)])
        least = _LEAST_STEP * abs(_values(table[name]))
        step = np.maximum(_STEP_PER_SIGMA * sigma, least)
    return np.where((snr > 0) & np.isfinite(step), step, 0)


def _change(rule: Rule, table: QTable, nudges: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return half the change in the weight, from some nudges down to the same up."""
    # Half of the rows go each way, so that a cut at the median, say, stays where it is.
    turn = np.where(np.arange(len(table)) % 2, 1, -1)
    units = {name: getattr(table[name], "unit", None) or 1 for name in nudges}
    up, down = (
        {name: table[name] + sign * nudges[name] * units[name] for name in nudges}
        for sign in (turn, -turn)
    )
    weights = [apply_rule(rule, with_columns(table, moved)) for moved in (up, down)]
    return turn * np.subtract(*weights) / 2


def _ratio(values: np.ndarray, divisor: np.ndarray) -> np.ndarray:
    return np.divide(values, divisor, out=np.zeros_like(values), where=divisor > 0)


def _values(column: ArrayLike) -> np.ndarray:
    return np.array(getattr(column, "unmasked", column), dtype=float)


def _read(table: Table, names: Sequence[Sequence[str]]) -> np.ndarray:
    return np.array([[_values(table[name]) for name in row] for row in names])

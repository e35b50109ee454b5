"""Call a user's rule on a shear table, and find out what it depends on."""

import re
from collections.abc import Callable, Collection, Mapping

import numpy as np
from astropy.table import QTable
from numpy.typing import ArrayLike

from ..errors import InputError, warn

Rule = Callable[[QTable], ArrayLike]

# Shear moves no source out of its place on the sky, its chip's mask or its depth.
_UNLENSED = re.compile(r"label|image|x|y|ra|dec|flags|n_exposures|flux_err(_.+)?")
_SHAPES = re.compile(r"e[12]|r[12]{2}|q[12]{1,2}_.+")


def apply_rule(rule: Rule, table: QTable) -> np.ndarray:
    """Return the rule's weight for each row."""
    if not callable(rule):
        raise InputError(
            "rule must be a function of the table, such as lambda t: t['snr'] > 10, "
            f"not this {type(rule).__name__}: it has to be tried on altered values"
        )
    # Magnitudes of negative fluxes are NaN, which fails any cut, as it should.
    with np.errstate(invalid="ignore", divide="ignore"):
        result = rule(table.copy())
    result = result.filled(0) if hasattr(result, "filled") else result
    weight = np.asarray(result)
    if weight.shape != (len(table),) or weight.dtype.kind not in "biuf":
        raise InputError(
            f"the rule must return a boolean or weight for each of {len(table)} rows, "
            f"not {weight.dtype} of shape {weight.shape}"
        )
    if len(wrong := np.flatnonzero(~((weight >= 0) & (weight <= 1)))):
        raise InputError(
            f"the rule's weights must be from 0 to 1, but row {wrong[0]} got "
            f"{weight[wrong[0]]}"
        )
    return weight.astype(float)


def with_columns(table: QTable, columns: Mapping[str, ArrayLike]) -> QTable:
    """Return a table that shares all but some columns with another."""
    changed = table.copy(copy_data=False)
    for name, column in columns.items():
        changed.replace_column(name, column, copy=False)
    return changed


def check_rule(
    rule: Rule,
    table: QTable,
    weight: np.ndarray,
    measured: Collection[str],
    unlensed: Collection[str],
) -> None:
    """Object if the rule depends on a column whose response to shear is not known.

    Columns are shuffled to see whether its answer changes, which works however it
    reads them.
    """
    order = np.random.default_rng(0).permutation(len(table))

    def depends_on(names: Collection[str]) -> bool:
        shuffled = with_columns(table, {name: table[name][order] for name in names})
        return not np.allclose(apply_rule(rule, shuffled), weight, 1e-9, 1e-12)

    def search(names: list[str]) -> list[str]:
        if not names or not depends_on(names):
            return []
        half = len(names) // 2
        return (search(names[:half]) + search(names[half:]) or names) if half else names

    known = {
        *measured,
        *([unlensed] if isinstance(unlensed, str) else unlensed),
    }
    unknown = [n for n in table.colnames if not (n in known or _UNLENSED.fullmatch(n))]
    if depends_on(unknown):
        if depends_on([]):
            raise InputError(
                "the rule gives other answers for the same table, so its slopes cannot "
                "be found; if it draws random numbers, seed them inside it"
            )
        read = search(unknown)
        if shapes := [name for name in read if _SHAPES.fullmatch(name)]:
            raise InputError(
                f"the rule reads {', '.join(shapes)}, for which no response is stored: "
                "a cut on shape would bias the shear. Cut on snr, size or the fluxes"
            )
        warn(
            f"the rule reads {', '.join(read)}, for which no response is stored, so "
            "the shear is biased if lensing changes that. Work it out from "
            f"{', '.join(measured)} inside the rule; or, if lensing cannot change it, "
            "name it in unlensed"
        )
    elif not np.allclose(weight, weight[order]) and not depends_on(table.colnames):
        warn(
            "the rule does not use the table that it is given, so it has no response, "
            "and biases the shear unless it goes by position alone; work the cut out "
            "inside the rule"
        )

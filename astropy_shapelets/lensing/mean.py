"""The mean shear of a set of sources, and its error."""

from dataclasses import dataclass

import numpy as np
from astropy.table import Table

from ..errors import warn
from .dataset import ShearDataset, ShearSource, find_middle, measured_parts
from .positions import is_on_sky, sky_columns, sky_offsets
from .sums import Sums
from .terms import ShearTerms, check_shear_columns, is_strong
from .terms import shear_terms as shear_terms

__all__ = ["MeanShear", "mean_shear"]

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

    Examples
    --------
    >>> from astropy_shapelets import MeanShear
    >>> print(MeanShear(0.05, -0.01, 0.002, 0.002, n_sources=20000))
    g1 = +0.0500 +- 0.0020, g2 = -0.0100 +- 0.0020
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


def mean_shear(table: ShearSource) -> MeanShear:
    """Return the mean shear of the rows of a shear table.

    For `ShearEstimator` this solves ``sum(e) / sum(r_across) = g / (1 + |g|^2)``,
    which is exact for a constant reduced shear; ``r_across`` is the response at 45
    degrees to the shear. For `LinearShearEstimator` it solves ``sum(r) g = sum(e)``.

    Shears in sky axes are first carried to the axes at the middle of the sources,
    since north turns across a field that is wide or near a pole.

    Parameters
    ----------
    table : `~astropy.table.Table` or `ShearDataset`
        From an estimator's ``measure``. Index its rows by position only: a cut on
        brightness, size or colour depends on the shear, and needs `select_sources`.

    Returns
    -------
    shear : `MeanShear`
        Both components and their errors, in the table's axes.

    Warns
    -----
    ShapeletsWarning
        If the summed response is consistent with zero, as for noise or stars alone;
        or if a pole is so near that north has no one direction in the field.

    Examples
    --------
    >>> from astropy_shapelets import ShearEstimator, mean_shear, simulate_field
    >>> field = simulate_field((512, 512), seed=1, shear=(0.1, 0), spacing=25)
    >>> estimator = ShearEstimator(field.psf_image(), noise="white")
    >>> table = estimator.measure(field.data, error=32)
    >>> shear = mean_shear(table)
    >>> print(f"{shear.g1:.2f} +- {shear.g1_err:.2f}")
    0.10 +- 0.02
    """
    centre, sums, turn = _find_axes(table), Sums(1), 0.0
    for part, terms in measured_parts(table):
        # The parts of a dataset must all be treated alike.
        least = 0.0 if isinstance(table, ShearDataset) else _NEGLIGIBLE_TURN
        terms, largest = _carry(part, terms, centre, least)
        sums.add(terms.take(terms.measured))
        turn = max(turn, largest)
    if centre is not None and turn > _GREAT_TURN:
        place = "RA {:.4f}, Dec {:+.4f}".format(*np.degrees(centre))
        warn(
            f"north turns by up to {np.degrees(turn):.0f} degrees across the field; "
            f"the mean g1 and g2 are in the axes at {place}"
        )
    result = _only_bin(sums, is_strong(table))
    if np.isnan(result.g1):
        warn(
            f"no shear can be measured: the {result.n_sources} sources with weight "
            "have no significant response to shear; more resolved galaxies are needed"
        )
    return result


def _find_axes(table: ShearSource) -> tuple[float, float] | None:
    """Return the place on the sky in whose axes shears are added, if there is one."""
    check_shear_columns(table)
    has_sky = is_on_sky(table) and {"ra", "dec"} <= set(table.colnames)
    return find_middle(table) if has_sky else None


def _carry(
    part: Table, terms: ShearTerms, centre: tuple[float, float] | None, least: float
) -> tuple[ShearTerms, float]:
    if centre is None:
        return terms, 0.0
    turns = sky_offsets(*sky_columns(part), centre)[1]
    largest = float(np.nanmax(abs(turns[terms.measured]), initial=0))
    return terms.turned(turns) if largest > least else terms, largest


def solve_shear(terms: ShearTerms) -> MeanShear:
    """Return the mean shear of the terms; NaN, silently, if there is none."""
    sums = Sums(1)
    sums.add(terms.take(terms.measured))
    return _only_bin(sums, terms.strong)


def _only_bin(sums: Sums, strong: bool) -> MeanShear:
    ((g1, g2),), ((g1_err, g2_err),), (count,) = (
        a.tolist() for a in sums.solve(strong)
    )
    return MeanShear(g1, g2, g1_err, g2_err, count)

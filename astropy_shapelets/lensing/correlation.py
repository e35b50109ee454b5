"""Hand a shear table to TreeCorr."""

from typing import TYPE_CHECKING

import numpy as np
from astropy.table import Table

from ..errors import import_extra
from .mean import carry_weight, shear_terms
from .positions import is_on_sky, pixel_columns, sky_columns

if TYPE_CHECKING:
    from treecorr import Catalog

__all__ = ["treecorr_catalog"]


def treecorr_catalog(table: Table, **options: object) -> "Catalog":
    """Make a TreeCorr catalogue whose correlations are calibrated shear.

    Each source gets the weight ``w = (r11 + r22) / 2`` and the shear ``e / w``, so
    that TreeCorr's weighted means are ratios of summed ``e`` to summed response, even
    where the depth varies. Single weights can be negative and single shears large;
    do not cut on either. The relation is the weak-shear one.

    Parameters
    ----------
    table : `~astropy.table.Table`
        From an estimator's ``measure``. A table in sky axes gives a catalogue in RA
        and Dec, and one in pixel axes a catalogue in x and y. Neither needs a flip
        of g1 or g2. Rows that were not measured are left out.
    **options
        Passed to ``treecorr.Catalog``, such as ``npatch``.

    Returns
    -------
    catalog : ``treecorr.Catalog``
    """
    treecorr = import_extra("treecorr", "treecorr")
    terms = shear_terms(table)
    on_sky = is_on_sky(table)
    first, second = sky_columns(table) if on_sky else pixel_columns(table)
    weight = (terms.r[:, 0, 0] + terms.r[:, 1, 1]) / 2
    rows = carry_weight(terms, np.where(weight != 0, first + second, np.nan))
    first, second, weight = first[rows], second[rows], weight[rows]
    g1, g2 = terms.e[rows].T / weight
    if on_sky:
        place = {"ra": first, "dec": second, "ra_units": "rad", "dec_units": "rad"}
    else:
        place = {"x": first, "y": second}
    return treecorr.Catalog(
        g1=g1, g2=g2, w=weight, wpos=np.ones(len(rows)), **place, **options
    )

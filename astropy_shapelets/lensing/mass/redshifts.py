"""How strongly a lens shears sources, given the redshifts of both."""

from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from astropy import constants
from astropy import units as u
from astropy.table import Table
from numpy.typing import ArrayLike

from ...errors import InputError
from ..dataset import ShearSource, measured_parts
from ..positions import as_floats

if TYPE_CHECKING:
    from astropy.cosmology import FLRW

__all__ = ["redshift_distribution"]

#: One redshift, a column's name, or ``(z, weight)``.
SourceRedshifts: TypeAlias = float | str | tuple[ArrayLike, ArrayLike]
#: The unit of every surface density.
SURFACE_DENSITY = u.Msun / u.pc**2
# No source lies beyond the microwave background.
_LAST_REDSHIFT = 1100.0
# In a catalogue, a redshift above this is a flag for a missing one, such as 99.
_LAST_GALAXY = 20.0
# A longer distribution is merged into this many bins, which keeps its shear to 1e-4.
_MAX_BINS = 400
# 4 pi G / c^2, which times a distance in Mpc is an inverse surface density.
_PER_MPC = (4 * np.pi * constants.G / constants.c**2 * u.Mpc).to_value(
    SURFACE_DENSITY**-1
)


class Distribution(NamedTuple):
    """Redshifts, with weights that sum to 1."""

    z: np.ndarray
    weight: np.ndarray


class Distances:
    """A cosmology's distances in Mpc, tabulated so that millions cost little."""

    def __init__(self, cosmology: "FLRW | None" = None) -> None:
        from astropy.cosmology import FLRW, Planck18
        from scipy.interpolate import CubicSpline

        self.cosmology = Planck18 if cosmology is None else cosmology
        if not isinstance(self.cosmology, FLRW):
            raise InputError(
                f"cosmology must be one of astropy's, like Planck18, not {cosmology!r}"
            )
        self._hubble = self.cosmology.hubble_distance.to_value(u.Mpc)
        # Steps of 0.014 in ln(1 + z) give the distances to 1e-9.
        steps = np.linspace(0, np.log1p(_LAST_REDSHIFT), 500)
        slope = np.exp(steps) * self.cosmology.inv_efunc(np.expm1(steps))
        self._comoving = CubicSpline(steps, slope).antiderivative()

    def angular(self, z: ArrayLike) -> np.ndarray:
        """Return the angular-diameter distance."""
        return self._transverse(self._comoving(np.log1p(z))) / np.add(1, z)

    def angles(self, z: float) -> u.Equivalency:
        """Return the equivalency of angles and physical lengths at a redshift."""
        return u.plate_scale(u.rad / (float(self.angular(z)) * u.Mpc))

    def strength(self, z_lens: ArrayLike, z_source: ArrayLike) -> np.ndarray:
        """Return one over the critical surface density; zero for a source in front."""
        lens = self._comoving(np.log1p(z_lens))
        source = np.maximum(self._comoving(np.log1p(z_source)), lens)
        ratio = self._transverse(source - lens) / self._transverse(source)
        return _PER_MPC * ratio * self._transverse(lens) / np.add(1, z_lens)

    def critical_density(self, z: float) -> float:
        """Return the universe's, in solar masses per cubic Mpc."""
        return float(self.cosmology.critical_density(z).to_value(u.Msun / u.Mpc**3))

    def _transverse(self, comoving: np.ndarray) -> np.ndarray:
        root = np.sqrt(abs(curvature := self.cosmology.Ok0))
        if curvature:
            comoving = (np.sinh if curvature > 0 else np.sin)(root * comoving) / root
        return self._hubble * comoving


def read_lens_redshifts(z_lens: ArrayLike, count: int = 1) -> np.ndarray:
    """Return a redshift for each of some lenses, given one for all or one for each."""
    try:
        z = np.broadcast_to(as_floats(z_lens).ravel(), count)
    except (TypeError, ValueError):
        z = np.array([np.nan])
    if not np.all((z > 0) & (z < _LAST_GALAXY)):
        each = f", or one for each of the {count} lenses" if count > 1 else ""
        raise InputError(f"z_lens must be a redshift above zero{each}, not {z_lens!r}")
    return z


def read_distribution(z_source: SourceRedshifts) -> Distribution:
    """Read one redshift or ``(z, weight)``, where ``z`` may be a histogram's edges."""
    try:
        if isinstance(z_source, tuple | list) or np.ndim(z_source):
            z, weight = map(as_floats, z_source)  # type: ignore[arg-type]
        else:
            z, weight = as_floats(z_source)[None], np.ones(1)
    except (TypeError, ValueError):
        z = weight = np.zeros((0, 0))
    if z.ndim == 1 and weight.shape == (len(z) - 1,) and np.all(np.diff(z) > 0):
        z = (z[1:] + z[:-1]) / 2
    if z.ndim != 1 or z.shape != weight.shape:
        raise InputError(
            "z_source must be a number, the name of a catalogue's column, or a "
            f"distribution (z, weight) of two equally long arrays, not {z_source!r}"
        )
    if not np.all((z >= 0) & (z <= _LAST_REDSHIFT)):
        raise InputError(f"the sources' redshifts must be from 0 to {_LAST_REDSHIFT:g}")
    if not 0 < weight.sum() < np.inf:
        raise InputError(
            "the weights of z_source must be finite, with a sum above zero"
        )
    z, weight = z[weight != 0], weight[weight != 0] / weight.sum()
    if len(z) > _MAX_BINS:
        steps = (_MAX_BINS - 1) * np.log1p(z) // np.log1p(z.max() or 1)
        bins = np.unique(steps, return_inverse=True)[1]
        z = np.bincount(bins, z * abs(weight)) / np.bincount(bins, abs(weight))
        weight = np.bincount(bins, weight)
    return Distribution(z, weight)


def check_column(table: ShearSource, name: str) -> None:
    """Refuse a name that is not a column's."""
    if name not in table.colnames:
        raise InputError(
            f"the table has no column '{name}' of redshifts; it has "
            f"{', '.join(table.colnames)}"
        )


def column_redshifts(table: Table, name: str) -> np.ndarray:
    """Return a column's redshifts, with 0, which has no weight, for a missing one."""
    if table[name].dtype.kind not in "fiu" or table[name].ndim != 1:
        raise InputError(f"the column '{name}' must hold one redshift for each source")
    z = as_floats(table[name])
    return np.where((z > 0) & (z < _LAST_GALAXY), z, 0.0)


def sources_in_front(z_lens: ArrayLike) -> InputError:
    """Return the error for a lens with nothing behind it."""
    return InputError(
        f"no source lies behind the lens at z = {np.min(z_lens):g}, and those in front "
        "are not lensed; check z_lens and z_source"
    )


def redshift_distribution(
    table: ShearSource, column: str, *, bins: ArrayLike | None = None
) -> Distribution:
    """Return the distribution of a column's redshifts, weighted as the shear is.

    A mean shear counts each source by its response, so faint and small galaxies count
    for less than their number. Use this on a sample with good redshifts that was
    measured and selected like your sources, and pass the result as ``z_source``.

    Parameters
    ----------
    table : `~astropy.table.Table` or `ShearDataset`
        A shear table, after any `select_sources`.
    column : str
        The column of redshifts. Rows where it is masked, NaN, negative or above 20
        are left out.
    bins : array_like, optional
        The edges of the bins: by default 0.01 apart.

    Returns
    -------
    z, weight : `~numpy.ndarray`
        The middle of each bin, and its share of the response.

    Examples
    --------
    >>> from astropy.table import Table
    >>> from astropy_shapelets import redshift_distribution
    >>> table = Table({"z": [0.5, 1.5], "r11": [3.0, 1.0], "r22": [3.0, 1.0]})
    >>> table["e1"] = table["e2"] = table["r12"] = table["r21"] = 0.0
    >>> z, weight = redshift_distribution(table, "z", bins=[0, 1, 2])
    >>> print(z, weight)
    [0.5 1.5] [0.75 0.25]
    """
    edges = (
        np.linspace(0, _LAST_GALAXY, 2001) if bins is None else np.array(bins, float)
    )
    if edges.ndim != 1 or len(edges) < 2 or not np.all(np.diff(edges) > 0):
        raise InputError(f"bins must be two or more rising redshifts, not {bins!r}")
    check_column(table, column)
    weight = np.zeros(len(edges) - 1)
    for part, terms in measured_parts(table, [column], clusters=False):
        z = column_redshifts(part, column)
        known = (z > 0) | (as_floats(part[column]) == 0)
        weight += np.histogram(z[known], edges, weights=terms.response[known])[0]
    if not weight.sum() > 0:
        raise InputError(f"no source with a redshift in '{column}' responds to shear")
    used = len(np.trim_zeros(weight, "b")) if bins is None else len(weight)
    return Distribution(
        (edges[1:] + edges[:-1])[:used] / 2, weight[:used] / weight.sum()
    )

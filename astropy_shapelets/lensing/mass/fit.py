"""The mass of a cluster, from the shear around it."""

from dataclasses import dataclass
from math import log
from typing import TYPE_CHECKING

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from scipy.special import ndtri

from ...errors import InputError, warn
from ...validation import positive
from ..dataset import ShearSource
from ..positions import Center
from .data import Catalogue, Profile, profile_column
from .gather import Field, Geometry, gather_profile
from .nfw import TYPICAL_CONCENTRATION, NFWLens
from .redshifts import SourceRedshifts
from .search import BOUNDS, CONCENTRATION, MASS, NORTH, WEST, Search

if TYPE_CHECKING:
    from astropy.cosmology import FLRW

__all__ = ["NFWFit", "fit_nfw"]

# Noise alone passes this in one field out of 700.
_DETECTION_SIGMAS = 3.0
# Noise is this negative in one empty field out of 30,000.
_RADIAL_SIGMAS = 4.0
_UPPER_LIMIT_SIGMAS = float(ndtri(0.95))
# In Mpc. The shear turns right round a halo's centre, so sources nearer than the
# centre's own error would each make a false minimum.
_HOLE_FOR_CENTRE = 0.1


@dataclass(frozen=True, eq=False)
class NFWFit:
    """What `fit_nfw` found. Errors are 1 sigma, and hold only the noise of the shapes.

    Attributes
    ----------
    mass, mass_err : `~astropy.units.Quantity`
        M200c in solar masses, and half the width of ``mass_interval``. The mass is zero
        if no halo fits better than none.
    mass_interval : `~astropy.units.Quantity`
        The least and greatest mass at 68% confidence.
    upper_limit : `~astropy.units.Quantity`
        The greatest mass at 95% confidence. A negative signal counts as none.
    significance : float
        In sigmas, of a halo at the given centre with a fixed concentration; negative
        if the shear is radial.
    detected : bool
        Whether that reaches 3. If not, only the mass is fitted; quote ``upper_limit``.
    concentration, concentration_err : float
        The error is zero if the concentration was given, and infinite if it could not
        be fitted.
    center : `~astropy.coordinates.SkyCoord`, (float, float) or None
        On the sky, or in pixels for a table in pixel axes; `None` for a profile.
    center_err : `~astropy.units.Quantity`
        In arcseconds along the table's two axes; zero unless the centre was fitted.
    model : `NFWLens`
        The halo. It can be saved in ASDF.
    profile : `~astropy.table.QTable`
        The profile that was fitted, or that of the sources, with the column ``model``.
    chi2, dof : float, int
        The profile's chi-square about the model, and its degrees of freedom.
    n_sources : int
        How many sources were fitted; zero for a profile.

    Examples
    --------
    >>> from astropy import units as u
    >>> from astropy.table import QTable
    >>> from astropy_shapelets import fit_nfw
    >>> profile = QTable({"radius": [3, 6, 10] * u.arcmin, "g_t": [0.08, 0.04, 0.02]})
    >>> profile["g_t_err"] = 0.01
    >>> fit = fit_nfw(profile, z_lens=0.3, z_source=1.0, concentration=4)
    >>> print(f"{fit.mass:.1e}, {fit.significance:.0f} sigma")
    1.4e+15 solMass, 9 sigma
    """

    mass: u.Quantity
    mass_err: u.Quantity
    mass_interval: u.Quantity
    upper_limit: u.Quantity
    significance: float
    detected: bool
    concentration: float
    concentration_err: float
    center: SkyCoord | tuple[float, float] | None
    center_err: u.Quantity
    model: NFWLens
    profile: QTable
    chi2: float
    dof: int
    n_sources: int

    def __str__(self) -> str:
        power = int(
            np.log10(max((self.mass if self.detected else self.upper_limit).value, 1))
        )
        mass, error, limit = (
            value.value / 10.0**power
            for value in (self.mass, self.mass_err, self.upper_limit)
        )
        text = f"M200c = ({mass:.2f} +- {error:.2f})e{power} Msun"
        if not self.detected:
            text = f"M200c < {limit:.2f}e{power} Msun (95%)"
        if 0 < self.concentration_err < np.inf:
            return (
                f"{text}, c = {self.concentration:.2f} +- {self.concentration_err:.2f}"
            )
        return f"{text} for c = {self.concentration:g}"


def fit_nfw(
    table: ShearSource,
    center: Center | None = None,
    *,
    z_lens: float,
    z_source: SourceRedshifts | None = None,
    cosmology: "FLRW | None" = None,
    concentration: float | None = None,
    r_min: u.Quantity | None = None,
    r_max: u.Quantity | None = None,
    fit_center: bool = False,
    pixel_scale: u.Quantity | None = None,
) -> NFWFit:
    """Fit an NFW halo to a shear table, or to a profile.

    Sources are fitted one by one, each with its own response, so there is no binning.
    The model is the reduced shear, through the relation that is exact where it is
    strong.

    Parameters
    ----------
    table : `~astropy.table.Table` or `ShearDataset`
        A shear table. Or a profile, yours or a published one, with the columns
        ``radius`` (an angle or a physical length) and either ``g_t, g_t_err`` or
        ``delta_sigma, delta_sigma_err``. A profile's ``covariance`` and its annuli's
        ``r_min, r_max`` are used if it has them.
    center : `~astropy.coordinates.SkyCoord` or (float, float)
        The halo's centre, on the sky or as zero-based ``(x, y)``. A profile needs none.
    z_lens : float
        The halo's redshift.
    z_source : float, str or (array_like, array_like)
        The redshift of all sources; the name of a column of redshifts; or their
        distribution ``(z, weight)``, which includes any in front of the lens. A weight
        is the share of the response at that redshift, as from `redshift_distribution`,
        not a density. Sources whose column is missing or in front are left out.
    cosmology : `~astropy.cosmology.FLRW`, optional
        By default ``Planck18``.
    concentration : float, optional
        Hold the concentration at this value, instead of fitting it.
    r_min, r_max : `~astropy.units.Quantity`, optional
        The range of radii to fit, as angles or physical lengths. By default all of a
        profile, or all sources within 3 Mpc.
    fit_center : bool
        Fit the centre too, within 1 Mpc of ``center``. ``r_min`` is then 0.1 Mpc
        unless it is given.
    pixel_scale : `~astropy.units.Quantity`, optional
        The angle of a pixel, for a table in pixel axes.

    Returns
    -------
    fit : `NFWFit`
        The mass and its errors, the halo, and the profile to judge it by.

    Raises
    ------
    InputError
        If no source lies behind the lens, or the centre is off the field and ``r_max``
        is not given.

    Warns
    -----
    ShapeletsWarning
        If there is only an upper limit, or a parameter runs to the end of its range.

    Examples
    --------
    >>> import galsim
    >>> from astropy_shapelets import (
    ...     Pointing, ShearEstimator, draw_sky, fit_nfw, simulate_exposures)
    >>> sky = draw_sky(
    ...     200, seed=2, spacing=5, galaxy_magnitudes=(22, 24), star_density=0)
    >>> sky["redshift"] = 1.0
    >>> halo = galsim.NFWHalo(mass=7e14, conc=4, redshift=0.3)  # In Msun / h
    >>> made = simulate_exposures([Pointing((1000, 1000))], seed=2, sky=sky, shear=halo)
    >>> table = ShearEstimator(made.psfs[0], noise="white").measure(made.exposures[0])
    >>> fit = fit_nfw(table, made.center, z_lens=0.3, z_source=1.0, concentration=4)
    >>> print(fit)
    M200c = (1.07 +- 0.12)e15 Msun for c = 4
    """
    geometry = Geometry(z_lens, z_source, cosmology, pixel_scale)
    if concentration is not None:
        concentration = positive(
            "concentration", concentration, *np.exp(BOUNDS[CONCENTRATION])
        )
    field = None
    data: Catalogue | Profile
    if profile_column(table):
        if fit_center:
            raise InputError("a profile has no centre to fit; pass the shear table")
        data = gather_profile(table, geometry, r_min, r_max)
    else:
        field = Field(table, center, geometry, r_min, r_max)
        if fit_center and r_min is None:
            field.inner = _HOLE_FOR_CENTRE
        data = field.around(0j)

    start = np.array([0, log(concentration or TYPICAL_CONCENTRATION), 0, 0])
    search = Search(data, start, [MASS])
    significance = search.significance
    free = [
        MASS,
        *[CONCENTRATION] * (concentration is None),
        *[WEST, NORTH] * fit_center,
    ]
    if len(data.e) < len(free):
        raise InputError("one annulus cannot give a concentration too; fix that")
    if significance >= _DETECTION_SIGMAS and len(free) > 1:
        search = Search(data, search.best, free)
        if field is not None and fit_center:
            search = Search(field.around(search.halo.place), search.best, free)
    if search.is_at_bound(MASS) and not search.is_empty and search.halo.mass > 1e16:
        raise InputError(
            f"the shear is more than a halo of {search.halo.mass:.0e} Msun makes; "
            "check the redshifts, and the units of the radii and the shear"
        )
    fit = _summarise(search, significance, geometry, field, concentration is None)
    for message in _doubts(search, fit):
        warn(message)
    return fit


def _summarise(
    search: Search,
    significance: float,
    geometry: Geometry,
    field: Field | None,
    wants_concentration: bool,
) -> NFWFit:
    halo, detected = search.halo, significance >= _DETECTION_SIGMAS
    low = 0.0 if search.is_empty else search.limit(MASS, -1)
    high = search.limit(MASS, 1)
    concentration_err = np.inf if wants_concentration else 0.0
    if CONCENTRATION in search.free:
        concentration_err = (
            search.limit(CONCENTRATION, 1) - search.limit(CONCENTRATION, -1)
        ) / 2
    center_err = np.zeros(2)
    if WEST in search.free:
        center_err = np.sqrt(np.diag(search.covariance)[-2:]) / geometry.distance
    profile = search.data.compare(halo)
    sources = geometry.distribution if field is None else field.redshifts()
    model = NFWLens(
        halo.mass,
        halo.concentration,
        z_lens=geometry.z_lens,
        z_source=sources,
        cosmology=geometry.distances.cosmology,
        output="excess_surface_density"
        if "delta_sigma" in profile.colnames
        else "reduced_shear",
    )
    pulls = _pulls(search.data, search, profile)
    return NFWFit(
        mass=halo.mass * u.Msun,
        mass_err=((high - low) / 2 if low else high - halo.mass) * u.Msun,
        mass_interval=[low, high] * u.Msun,
        upper_limit=search.limit(MASS, _UPPER_LIMIT_SIGMAS) * u.Msun,
        significance=significance,
        detected=detected,
        concentration=halo.concentration,
        concentration_err=concentration_err,
        center=None if field is None else field.locate(halo.place),
        center_err=(center_err * u.rad).to(u.arcsec),
        model=model,
        profile=profile,
        chi2=float(pulls @ pulls),
        dof=max(len(pulls) - 1 - (CONCENTRATION in search.free), 0),
        n_sources=0 if field is None else len(search.data.e),
    )


def _pulls(data: Catalogue | Profile, search: Search, profile: QTable) -> np.ndarray:
    """Return the profile's residuals in sigmas."""
    if isinstance(data, Profile):
        return data.e - data.predict(search.halo)[0]
    rows = profile[
        (profile["g_t_err"] > 0) & np.isfinite(profile["g_t"] + profile["model"])
    ]
    return np.array((rows["g_t"] - rows["model"]) / rows["g_t_err"])


def _doubts(search: Search, fit: NFWFit) -> list[str]:
    doubts = []
    if fit.significance < -_RADIAL_SIGMAS:
        doubts.append(
            f"the shear is radial at {-fit.significance:.1f} sigma, which no mass "
            "makes; check the centre, and the signs of e1 and e2"
        )
    if not fit.detected:
        doubts.append(
            f"the halo is seen at only {fit.significance:.1f} sigma, so there is only "
            f"an upper limit: {fit}"
        )
    if CONCENTRATION in search.free and search.is_at_bound(CONCENTRATION):
        doubts.append(
            f"the concentration ran to {fit.concentration:.2g}, the end of its range, "
            "which takes the mass with it; hold it fixed, or check the centre"
        )
    if search.is_at_bound(WEST) or search.is_at_bound(NORTH):
        doubts.append("the centre moved 1 Mpc, as far as it may; start nearer the halo")
    return doubts

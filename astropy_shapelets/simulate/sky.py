"""Draw a patch of sky with colours and redshifts, before any lensing or telescope."""

from typing import TYPE_CHECKING

import numpy as np
from astropy import units as u
from astropy.table import Table, vstack

from ..errors import InputError
from ..validation import positive, whole_number
from .colors import BANDS, galaxy_colors, star_colors
from .population import MAX_SOURCES, Seed, draw_population, draw_shapes

if TYPE_CHECKING:
    from galsim import NFWHalo

__all__ = ["draw_sky"]

# Real galaxies scatter about any template by this many magnitudes in each band.
_COLOR_SCATTER = 0.05
# From M dwarfs to F stars, in kelvins.
_TEMPERATURES = (3200.0, 7000.0)
_CATSIM_COLUMNS = (
    *("redshift", "i_ab", "fluxnorm_bulge", "fluxnorm_disk"),
    *("a_b", "b_b", "pa_bulge", "a_d", "b_d", "pa_disk"),
)


def draw_sky(
    size: float | u.Quantity,
    *,
    seed: Seed,
    catalog: Table | None = None,
    galaxy_density: float | None = None,
    galaxy_magnitudes: tuple[float, float] = (19.5, 26.0),
    star_density: float = 5.0,
    star_magnitudes: tuple[float, float] = (18.0, 23.5),
    spacing: float | u.Quantity | None = None,
) -> Table:
    """Draw galaxies and stars with a magnitude in each band, and redshifts.

    Counts, sizes and shapes are those of `draw_population`, in the i band. Redshifts
    follow ``z**2 exp(-z / z0)``, with a mean of 0.9 at magnitude 25 and 0.4 at 21.
    Colours in ugrizy are those of a mixture of a starburst and an elliptical.

    Parameters
    ----------
    size : float or `~astropy.units.Quantity`
        The side of the square patch. Plain numbers are arcseconds.
    seed : int, sequence of int or `~numpy.random.Generator`
        The same seed gives the same table.
    catalog : `~astropy.table.Table`, optional
        Take the galaxies at random from this, with new positions and orientations. It
        has the columns of LSST's CatSim: ``redshift``, ``<band>_ab``, and for the disc
        and the bulge ``fluxnorm_disk, a_d, b_d, pa_disk`` and ``fluxnorm_bulge, a_b,
        b_b, pa_bulge``.
    galaxy_density : float, optional
        Galaxies per square arcminute, in place of the counts of a deep field.
    galaxy_magnitudes, star_magnitudes : (float, float)
        Bright and faint limits in the i band.
    star_density : float
        Stars per square arcminute.
    spacing : float or `~astropy.units.Quantity`, optional
        Put the sources near the points of a grid this far apart, so that none blend.

    Returns
    -------
    sky : `~astropy.table.Table`
        ``label``; ``west`` and ``north`` of the centre, and ``half_light_radius``, in
        arcseconds; ``kind``; the shape ``e1, e2``; ``redshift``; ``mag_<band>``;
        ``member``, which marks a cluster's own galaxies; and ``bulge_fraction,
        bulge_radius, bulge_e1, bulge_e2`` of a bulge added to the profile.

    Examples
    --------
    >>> import numpy as np
    >>> from astropy_shapelets import draw_sky
    >>> sky = draw_sky(300, seed=1)
    >>> galaxies = sky[sky["kind"] != "star"]
    >>> print(len(galaxies), f"{np.median(galaxies['redshift']):.1f}")
    2325 0.7
    """
    side = positive("size", arcseconds("size", size))
    rng = np.random.default_rng(seed)
    if spacing is not None:
        spacing = positive("spacing", arcseconds("spacing", spacing), 1, side)
    # Its pixels are arcseconds, and its one pixel is the centre.
    sky = draw_population(
        (1, 1),
        margin=(side - 1) / 2,
        seed=rng,
        pixel_scale=1.0,
        galaxy_density=galaxy_density,
        galaxy_magnitudes=galaxy_magnitudes,
        star_density=star_density,
        star_magnitudes=star_magnitudes,
        spacing=spacing,
    )
    sky.rename_columns(["x", "y"], ["west", "north"])
    is_star, count = sky["kind"] == "star", len(sky)
    # The scale of the redshifts grows with magnitude as in deep spectroscopic surveys.
    z_0 = np.maximum(0.3 + 0.042 * (sky["mag"] - 25), 0.04)
    sky["redshift"] = np.where(is_star, 0.0, rng.gamma(3, z_0))
    # Bulges are red and discs blue, with some overlap.
    redness = np.where(
        sky["kind"] == "devaucouleurs", rng.beta(3, 2, count), rng.beta(1, 5, count)
    )
    colors = galaxy_colors(sky["redshift"], redness)
    colors[is_star] = star_colors(rng.uniform(*_TEMPERATURES, is_star.sum()))
    _finish(sky, colors, rng, member=False)
    if catalog is not None:
        _resample(sky, catalog, galaxy_magnitudes, rng)
    return sky


def arcseconds(name: str, value: object) -> np.ndarray:
    """Return an angle in arcseconds, which is also what a plain number means."""
    try:
        return u.Quantity(value, u.arcsec, dtype=float).value
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be an angle or a number of arcseconds, not {value!r}"
        ) from error


def add_members(sky: Table, halo: "NFWHalo", count: int, seed: Seed) -> Table:
    """Return the sky with a cluster's own galaxies: red, and crowded to its centre."""
    count = whole_number("members", count, 0, MAX_SOURCES)
    rng = np.random.default_rng(seed)
    # Out to the halo's edge, the count within a radius grows as an NFW halo's
    # projected mass nearly does.
    edge = np.log1p(halo.c**2)
    radius = halo.rs_arcsec * np.sqrt(np.expm1(edge * rng.random(count)))
    place = radius * np.exp(2j * np.pi * rng.random(count))
    # A flat luminosity function below that of a typical giant elliptical.
    mag = 19.3 + 6 * np.log10(halo.z / 0.3) + rng.uniform(0, 5.5, count)
    # Ellipticals are rounder than discs.
    e = 0.7 * draw_shapes(rng, count)
    members = Table(
        {
            "label": np.max(sky["label"], initial=0) + np.arange(1, count + 1),
            "west": halo.halo_pos.x + place.real,
            "north": halo.halo_pos.y + place.imag,
            "kind": np.full(count, "devaucouleurs"),
            "mag": mag,
            "half_light_radius": 0.45 * 10 ** (-0.09 * (mag - 23)),
            "e1": e.real,
            "e2": e.imag,
            "redshift": np.full(count, halo.z),
        }
    )
    _finish(members, galaxy_colors(members["redshift"], 1.0), rng, member=True)
    return vstack([sky, members])


def _finish(
    sky: Table, colors: np.ndarray, rng: np.random.Generator, *, member: bool
) -> None:
    """Replace the i magnitude by one for each band, and add the remaining columns."""
    # The red sequence is twice as tight as the field.
    colors = colors + rng.normal(0, _COLOR_SCATTER / (1 + member), colors.shape)
    for band, color in zip(BANDS, colors.T, strict=True):
        sky[f"mag_{band}"] = sky["mag"] + (band != "i") * color
    sky.remove_columns({"mag", "flux"} & set(sky.colnames))
    sky["member"] = np.full(len(sky), member)
    for name in ("fraction", "radius", "e1", "e2"):
        sky[f"bulge_{name}"] = np.zeros(len(sky))


def _resample(
    sky: Table, catalog: Table, limits: tuple[float, float], rng: np.random.Generator
) -> None:
    """Replace the sky's galaxies by ones from CatSim, in the same places."""
    names = getattr(catalog, "colnames", ())
    if missing := [name for name in _CATSIM_COLUMNS if name not in names]:
        raise InputError(
            f"the catalogue has no column {', '.join(missing)}; pass a table like "
            "CatSim's, or edit the table that draw_sky returns"
        )
    mag = np.asarray(catalog["i_ab"])
    shines = catalog["fluxnorm_bulge"] + catalog["fluxnorm_disk"] > 0
    usable = np.flatnonzero((mag >= min(limits)) & (mag <= max(limits)) & shines)
    if not len(usable):
        raise InputError(f"the catalogue has no galaxy with i_ab within {limits}")
    rows = sky["kind"] != "star"
    chosen = catalog[rng.choice(usable, rows.sum())]
    turn = rng.uniform(0, np.pi, len(chosen))
    for prefix, radius, axes, angle in [
        ("", "half_light_radius", "d", "pa_disk"),
        ("bulge_", "bulge_radius", "b", "pa_bulge"),
    ]:
        a, b = (np.asarray(chosen[f"{axis}_{axes}"], float) for axis in "ab")
        phase = np.exp(2j * (np.radians(np.asarray(chosen[angle])) + turn))
        e = phase * (a - b) / np.where(a > 0, a + b, 1)
        sky[radius][rows] = np.sqrt(a * b)
        sky[f"{prefix}e1"][rows], sky[f"{prefix}e2"][rows] = e.real, e.imag
    bulge = chosen["fluxnorm_bulge"]
    sky["bulge_fraction"][rows] = bulge / (bulge + chosen["fluxnorm_disk"])
    sky["kind"][rows] = "exponential"
    sky["redshift"][rows] = chosen["redshift"]
    for band in BANDS:
        if f"{band}_ab" in names:
            sky[f"mag_{band}"][rows] = chosen[f"{band}_ab"]
        else:
            del sky[f"mag_{band}"]

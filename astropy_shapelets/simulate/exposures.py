"""Several exposures of one simulated sky, in any bands."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.wcs import WCS

from ..errors import InputError
from ..imaging.exposure import Exposure
from ..imaging.wcs import pixel_position, sky_jacobian
from .lens import lens_sky, place_on_sphere, shear_sky
from .noise import add_noise
from .pointing import Pointing, tangent_plane
from .render import check_sources
from .seeing import Pair, stretch
from .sky import add_members, draw_sky
from .stamps import DISC_RADIUS, Components, draw_components

if TYPE_CHECKING:
    from galsim import NFWHalo
    from photutils.psf import GriddedPSFModel, ImagePSF

__all__ = ["SimulatedExposures", "simulate_exposures"]

# In arcseconds: sources this far beyond an edge still shed light on the image.
_MARGIN = 5.0
# A stamp has room for a galaxy that lensing lengthens this much. So stamps are the same
# under any weak shear, and images that differ only in that subtract cleanly.
_SPARE_LENGTH = 1.15
# The light at a place comes mostly from one of this many nearest sources.
_CANDIDATES = 6
# For the usual Moffat PSF.
_HALF_LIGHT_PER_FWHM = 0.6
# Separate random streams, so that changing one part leaves the others as they were.
_SKY, _MEMBERS, _LENS, _NOISE, _ARTEFACTS = range(5)


@dataclass(frozen=True, eq=False)
class SimulatedExposures:
    """What `simulate_exposures` made, with the truth behind it.

    Attributes
    ----------
    pointings : tuple of `Pointing`
        How each exposure was taken.
    noiseless : tuple of `~numpy.ndarray`
        Each image in electrons, with no noise, gaps or artefacts.
    truth : `~astropy.table.Table`
        The sky of `draw_sky` as it was drawn, with ``ra, dec``; ``x, y`` in the first
        exposure; the reduced shear ``g1, g2`` in sky axes; ``kappa`` and
        ``magnification``. Its magnitudes, sizes and shapes are those before lensing.
    center : `~astropy.coordinates.SkyCoord`
        The sky's centre, from which ``west`` and ``north`` are measured.
    seed : int
        The seed of the artefacts, and of the noise in `exposures`.

    Examples
    --------
    Opposite noise images cancel most of the noise in a test of bias:

    >>> from astropy_shapelets import Pointing, simulate_exposures
    >>> simulated = simulate_exposures([Pointing((64, 64))], seed=1)
    >>> (plus,), (minus,) = (simulated.observe(5, noise=sign) for sign in (1, -1))
    >>> mean = (plus.data + minus.data) / 2
    >>> print(f"noise left: {abs(mean - simulated.noiseless[0]).max():.3f}")
    noise left: 0.000
    """

    pointings: tuple[Pointing, ...]
    noiseless: tuple[np.ndarray, ...]
    truth: Table
    center: SkyCoord
    seed: int

    @cached_property
    def exposures(self) -> list[Exposure]:
        """The noisy exposures, each with its WCS, band and zero point, and no PSF."""
        return self.observe(self.seed)

    @cached_property
    def psfs(self) -> list["ImagePSF | GriddedPSFModel"]:
        """The true PSF of each exposure, oversampled, in a form any estimator takes."""
        return [each.true_psf().model(each.shape) for each in self.pointings]

    def match(self, table: Table, band: str | None = None) -> Table:
        """Return the row of `truth` that sheds the most light on each row of a table.

        Parameters
        ----------
        table : `~astropy.table.Table`
            With ``x, y`` in the first exposure's pixels.
        band : str, optional
            The band of that light: by default the first exposure's.

        Returns
        -------
        truth : `~astropy.table.Table`
            A row for each of ``table``, even for a peak of the noise.
        """
        from scipy.spatial import KDTree

        truth, first = self.truth, self.pointings[0]
        places = [np.nan_to_num(np.array([t["x"], t["y"]]).T) for t in (truth, table)]
        ranks = np.arange(min(_CANDIDATES, len(truth))) + 1
        distance, near = KDTree(places[0]).query(places[1], ranks)
        # Each source is taken for a disc, widened by the PSF.
        seeing = first.true_psf().parameters(*np.array(first.shape[::-1]) / 2)[0]
        radius = (
            np.maximum(truth["half_light_radius"], truth["bulge_radius"]) / first.scale
        )
        area = np.array(
            radius**2 * truth["magnification"] + (_HALF_LIGHT_PER_FWHM * seeing) ** 2
        )[near]
        flux = (
            10 ** (-0.4 * truth[f"mag_{band or first.band}"]) * truth["magnification"]
        )
        light = np.log(np.array(flux)[near] / area) - DISC_RADIUS * distance / np.sqrt(
            area
        )
        return truth[near[np.arange(len(near)), light.argmax(1)]]

    def observe(
        self,
        seed: int,
        *,
        noise: float = 1.0,
        source_noise: bool = True,
        artefacts: bool = True,
        true_psf: bool = False,
    ) -> list[Exposure]:
        """Return the exposures with new noise, which is much faster than drawing.

        Parameters
        ----------
        seed : int
            Fixes the noise, which is independent between exposures.
        noise : float
            Multiplies the noise: 0 leaves it out and -1 reverses it. The exposures'
            ``error`` is that of the sky and the read-out in any case.
        source_noise : bool
            If false, the sources have no Poisson noise of their own, and any sky gets
            exactly the same noise from a seed.
        artefacts : bool
            Add the pointings' cosmic rays and other artefacts, which are the same
            for any noise.
        true_psf : bool
            Give each exposure its true PSF.

        Returns
        -------
        exposures : list of `Exposure`
            One for each pointing, in order.
        """
        center = self.center.ra.degree, self.center.dec.degree
        exposures = []
        for index, plan in enumerate(self.pointings):
            data = self.noiseless[index].copy()
            if noise:
                noisy, _ = add_noise(
                    data,
                    seed=[seed, _NOISE, index],
                    sky_level=plan.sky_level,
                    read_noise=plan.read_noise,
                    source_noise=source_noise,
                )
                data += noise * (noisy - data)
            if artefacts:
                data += plan.draw_artefacts([self.seed, _ARTEFACTS, index])
            if (mask := plan.gaps()) is not None:
                data[mask] = 0
            exposures.append(
                Exposure(
                    data,
                    psf=self.psfs[index] if true_psf else None,
                    error=plan.noise or None,
                    mask=mask,
                    wcs=plan.wcs(center, true=False),
                    band=plan.band,
                    zero_point=plan.zero_point,
                )
            )
        return exposures


def simulate_exposures(
    pointings: Sequence[Pointing],
    *,
    seed: int,
    sky: Table | None = None,
    shear: "Pair | NFWHalo" = (0.0, 0.0),
    members: int = 0,
    center: SkyCoord | Pair = (150.0, 2.0),
    rotate: bool = False,
    shear_positions: bool = True,
    magnify: bool = True,
) -> SimulatedExposures:
    """Simulate exposures of one lensed sky, each with its own band, PSF and WCS.

    Parameters
    ----------
    pointings : sequence of `Pointing`
        How each exposure is taken.
    seed : int
        Fixes the sources and the noise, whatever the shear.
    sky : `~astropy.table.Table`, optional
        From `draw_sky`; edit it freely. By default, one that covers all the exposures.
    shear : (float, float) or ``galsim.NFWHalo``
        A constant reduced shear in sky axes, or a halo that lenses each galaxy at its
        own redshift. Its ``halo_pos`` is in arcseconds west and north of ``center``.
        Galaxies that it would magnify over eight times are left out.
    members : int
        Add this many red, unlensed galaxies within the halo's radius.
    center : `~astropy.coordinates.SkyCoord` or (float, float)
        Where the sky's centre is; a pair is ``(ra, dec)`` in degrees.
    rotate : bool
        Turn every galaxy by 90 degrees before lensing. The twin that results cancels
        the shape noise of the first.
    shear_positions : bool
        Let a constant shear move the galaxies too, as a real lens does to blends.
    magnify : bool
        Let a halo enlarge, brighten and thin out the galaxies behind it.

    Returns
    -------
    simulated : `SimulatedExposures`
        The exposures, their true PSFs and the table of sources.

    Examples
    --------
    >>> from astropy_shapelets import Pointing, simulate_exposures
    >>> pointings = [
    ...     Pointing((256, 256), band="r", psf=0.9),
    ...     Pointing((256, 256), band="i", psf=0.6, dither=(4, -7), rotation=30),
    ... ]
    >>> simulated = simulate_exposures(pointings, seed=1, shear=(0.05, 0))
    >>> [(each.band, each.shape) for each in simulated.exposures]
    [('r', (256, 256)), ('i', (256, 256))]
    """
    plans = (pointings,) if isinstance(pointings, Pointing) else tuple(pointings)
    if not plans or not all(isinstance(plan, Pointing) for plan in plans):
        raise InputError("pointings must be a list of one or more Pointing objects")
    middle = (
        center.icrs if isinstance(center, SkyCoord) else SkyCoord(*center, unit="deg")
    )
    origin = middle.ra.degree, middle.dec.degree
    plane, frames = tangent_plane(origin), [plan.wcs(origin) for plan in plans]
    if sky is None:
        corners = np.concatenate([wcs.calc_footprint() for wcs in frames])
        # With room for the galaxies that a shear of 0.1 moves in from outside.
        reach = _SPARE_LENGTH * abs(plane.wcs_world2pix(corners, 0)).max() + _MARGIN
        sky = draw_sky(2 * reach, seed=[seed, _SKY])
    _check_sky(sky, plans)

    is_halo = hasattr(shear, "getConvergence")
    if is_halo:
        if members:
            sky = add_members(sky, shear, members, [seed, _MEMBERS])
        truth = lens_sky(sky, shear, magnify, [seed, _LENS])
    elif members:
        raise InputError("members need a cluster: give shear a galsim.NFWHalo")
    else:
        truth = shear_sky(sky, shear, shear_positions)
    if rotate:
        for name in ("e1", "e2", "bulge_e1", "bulge_e2"):
            truth[name] *= -1
    place_on_sphere(truth, plane, turn_shear=is_halo)
    places = [pixel_position(wcs, truth["ra"], truth["dec"]) for wcs in frames]
    truth["x"], truth["y"] = places[0]
    images = tuple(
        draw_components(_components(truth, plan, wcs, *xy), plan.shape, plan.true_psf())
        for plan, wcs, xy in zip(plans, frames, places, strict=True)
    )
    return SimulatedExposures(plans, images, truth, middle, seed)


def _check_sky(sky: Table, plans: Sequence[Pointing]) -> None:
    needed = [name for name in draw_sky(1, seed=0).colnames if name[:4] != "mag_"]
    needed += dict.fromkeys(f"mag_{plan.band}" for plan in plans)
    names = getattr(sky, "colnames", ())
    if missing := [name for name in needed if name not in names]:
        raise InputError(
            f"the sky has no column {', '.join(missing)}; start from the table that "
            "draw_sky returns, and add a mag_<band> for any band but ugrizy"
        )
    check_sources(sky, {"shape": "e", "bulge's shape": "bulge_e"})


def _components(
    truth: Table, plan: Pointing, wcs: WCS, x: np.ndarray, y: np.ndarray
) -> Components:
    """Return the discs, bulges and stars of the sky in one exposure's pixels."""
    placed = np.isfinite(x + y)
    x, y = x[placed], y[placed]
    sky = {name: np.asarray(truth[name])[placed] for name in truth.colnames}
    to_pixels = np.linalg.inv(sky_jacobian(wcs, x, y))
    lens = stretch(np.sqrt(sky["magnification"]), sky["g1"], sky["g2"])
    room = np.maximum(np.linalg.norm(lens, 2, (1, 2)) / _SPARE_LENGTH, 1)
    room /= plan.scale
    flux = 10 ** (0.4 * (plan.zero_point - sky[f"mag_{plan.band}"]))
    flux *= sky["magnification"]
    parts = []
    for share, kind, radius, prefix in [
        (1 - sky["bulge_fraction"], sky["kind"], sky["half_light_radius"], ""),
        (sky["bulge_fraction"], "devaucouleurs", sky["bulge_radius"], "bulge_"),
    ]:
        shape = stretch(radius, sky[f"{prefix}e1"], sky[f"{prefix}e2"])
        extent = room * np.linalg.norm(shape, 2, (1, 2))
        kinds = np.broadcast_to(kind, len(x))
        columns = x, y, share * flux, kinds, to_pixels @ lens @ shape, extent
        parts.append([column[share > 0] for column in columns])
    return Components(*map(np.concatenate, zip(*parts, strict=True)))

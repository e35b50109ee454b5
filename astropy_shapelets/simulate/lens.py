"""Lens a simulated sky: by a constant shear, or by one of GalSim's NFW halos."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
from astropy import units as u
from astropy.table import Table
from astropy.wcs import WCS

from ..errors import InputError
from ..imaging.wcs import sky_jacobian, sky_position
from .population import Seed
from .seeing import Pair, stretch

if TYPE_CHECKING:
    from galsim import NFWHalo

# A galaxy that is magnified more would be an arc, which no ellipse can stand for.
_MAX_MAGNIFICATION = 8.0
# Steps in the table of lensing strength against redshift, good to 1e-5.
_REDSHIFT_STEPS = 40


def shear_sky(sky: Table, shear: Pair, move: bool) -> Table:
    """Return the sky under a constant shear, which spares stars and cluster members."""
    g1, g2 = shear
    if not np.hypot(g1, g2) < 1:
        raise InputError(f"the shear is {shear}; keep its modulus below 1")
    lensed = (sky["kind"] != "star") & ~sky["member"]
    truth = Table(sky, copy=True)
    truth["g1"], truth["g2"] = np.outer([g1, g2], lensed)
    truth["kappa"], truth["magnification"] = np.zeros(len(sky)), np.ones(len(sky))
    if move:
        place = np.array([sky["west"], sky["north"]])
        moved = stretch(1.0, g1, g2) @ place
        truth["west"], truth["north"] = np.where(lensed, moved, place)
    return truth


def lens_sky(sky: Table, halo: "NFWHalo", magnify: bool, seed: Seed) -> Table:
    """Return the sky behind a halo, with each galaxy lensed at its own redshift.

    The positions are taken as those of the images. Magnification spreads the galaxies
    out as it brightens them, so it leaves out a share of them at random.
    """
    from scipy.interpolate import CubicSpline

    redshift = np.asarray(sky["redshift"], float)
    far = max(np.max(redshift, initial=0), 2 * halo.z)
    place = np.array(sky["west"], float), np.array(sky["north"], float)
    # GalSim integrates a distance for each source, so it is asked at one redshift and
    # for a table of how the strength changes with redshift.
    steps = np.geomspace(halo.z * (1 + 1e-6), far, _REDSHIFT_STEPS)
    probe = halo.halo_pos.x + halo.rs_arcsec / 2, halo.halo_pos.y
    table = np.array([halo.getConvergence(probe, z) for z in steps])
    strength = CubicSpline(np.log(steps), table / table[-1])(
        np.log(np.maximum(redshift, halo.z))
    )
    strength *= (redshift > halo.z) & (sky["kind"] != "star") & ~sky["member"]
    kappa = strength * halo.getConvergence(place, far)
    with warnings.catch_warnings():
        # NumPy's remark on GalSim's guard against a source at the very centre.
        warnings.filterwarnings("ignore", "'where' used without 'out'")
        gamma = strength * np.reshape(halo.getShear(place, far, reduced=False), (2, -1))
    inverse = (1 - kappa) ** 2 - (gamma**2).sum(0)
    keep = (kappa < 1) & (inverse > 1 / _MAX_MAGNIFICATION)
    if magnify:
        keep &= np.random.default_rng(seed).random(len(sky)) < inverse
    truth = sky[keep]
    truth["g1"], truth["g2"] = gamma[:, keep] / (1 - kappa[keep])
    truth["kappa"] = kappa[keep]
    truth["magnification"] = 1 / inverse[keep] if magnify else np.ones(len(truth))
    return truth


def place_on_sphere(truth: Table, plane: WCS, turn_shear: bool) -> None:
    """Add ``ra, dec``, given the WCS of a plane in arcseconds west and north.

    North turns across the plane, by much near a pole. With ``turn_shear``, shears in
    the plane's axes are put into each source's own.
    """
    ra, dec = sky_position(plane, truth["west"], truth["north"])
    truth["ra"], truth["dec"] = ra << u.deg, dec << u.deg
    if turn_shear:
        axes = sky_jacobian(plane, truth["west"], truth["north"])
        angle = np.arctan2(axes[:, 1, 0], axes[:, 0, 0])
        g = (truth["g1"] + 1j * truth["g2"]) * np.exp(2j * angle)
        truth["g1"], truth["g2"] = g.real, g.imag

import warnings

import galsim
import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.cosmology import FlatLambdaCDM
from astropy.table import QTable


class Cluster:
    """A GalSim halo, and shear tables of the ellipses that it lenses."""

    cosmology = FlatLambdaCDM(70, 0.3)
    center = SkyCoord(0.01, 60, unit="deg")

    def __init__(self, mass=1e15, concentration=4.0, z=0.3):
        self.mass, self.concentration, self.z = mass, concentration, z
        # GalSim's rounded constants make its halo up to 0.2% too wide. This finds the
        # mass to give it for the radius that the definition of M200c asks for.
        volume = mass * u.Msun / (200 * self.cosmology.critical_density(z))
        radius = np.cbrt(3 * volume / 4 / np.pi) / concentration
        angle = (radius * self.cosmology.arcsec_per_kpc_proper(z)).to_value(u.arcsec)
        ratio = angle / galsim.NFWHalo(0.7 * mass, concentration, z).rs_arcsec
        self.halo = galsim.NFWHalo(0.7 * mass * ratio**3, concentration, z)
        self.options = {"z_lens": z, "cosmology": self.cosmology}

    def lensing(self, west, north, z):
        """Return the convergence and the complex shear, for a few redshifts."""
        kappa, gamma = np.zeros(len(west)), np.zeros(len(west), complex)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'where' used without 'out'")
            for each in np.unique(z[z > self.z]):
                rows = z == each
                place = west[rows], north[rows]
                kappa[rows] = self.halo.getConvergence(place, each)
                gamma[rows] = [1, 1j] @ np.array(
                    self.halo.getShear(place, each, reduced=False)
                )
        return kappa, gamma

    def table(
        self, n=4000, *, half=400, z=(1.0,), noise=0.25, seed=0, linear=False, ring=1
    ):
        """Return sources within ``half`` arcseconds. A ring of turns cancels shapes."""
        rng = np.random.default_rng(seed)
        west, north = rng.uniform(-half, half, (2, n)).repeat(ring, axis=1)
        z = rng.choice(z, n).repeat(ring)
        shape = noise * (rng.normal(size=n) + 1j * rng.normal(size=n))
        shape = np.outer(
            shape / np.hypot(1, abs(shape)), 1j ** (np.arange(ring) * 4 / ring)
        )
        kappa, gamma = self.lensing(west, north, z)
        sky = self.center.directional_offset_by(
            np.arctan2(-west, north), np.hypot(west, north) * u.arcsec
        )
        # From the centre's axes to each source's own north.
        turn = sky.position_angle(self.center) - self.center.position_angle(sky)
        g = gamma / (1 - kappa) * np.exp(2j * turn.radian)
        e = (shape.ravel() + g) / (1 + g.conj() * shape.ravel())
        e = np.where(abs(e) > 1, 1 / e.conj(), e)
        weight = (rng.uniform(0.5, 3, n) / np.sqrt(z[::ring])).repeat(ring)
        if linear:
            r = np.eye(2) * np.ones((len(e), 1, 1))
        else:
            # The distortion has a response that depends on the shape, as ours do.
            e = 2 * e / (1 + abs(e) ** 2)
            pair = np.column_stack([e.real, e.imag])
            r = 2 * (np.eye(2) - pair[:, :, None] * pair[:, None])
        columns = {"ra": sky.ra.deg * u.deg, "dec": sky.dec.deg * u.deg, "z": z}
        columns |= {"x": 1000 + 5 * west, "y": 2000 + 5 * north}
        columns |= {"e1": weight * e.real, "e2": weight * e.imag}
        columns |= {
            f"r{i + 1}{j + 1}": weight * r[:, i, j] for i, j in np.ndindex(2, 2)
        }
        method = "linear" if linear else "calibrated"
        return QTable(columns, meta={"frame": "sky", "method": method})


@pytest.fixture(scope="session")
def make_cluster():
    return Cluster


@pytest.fixture(scope="session")
def lens():
    return Cluster()

import galsim
import numpy as np
import pytest
from astropy.table import QTable
from astropy.wcs import WCS

SIDE = 2000
CENTRE = (900.0, 1150.0)


def _wcs(degrees, parity, crval):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    wcs.wcs.crval, wcs.wcs.crpix = crval, [SIDE / 2, SIDE / 2]
    wcs.wcs.cd = np.array([[cos, -sin], [sin, cos]]) @ np.diag([-parity, 1]) / 3600
    return wcs


@pytest.fixture(
    scope="session",
    params=[None, (5, 1, (0.0, 10.0)), (25, -1, (80.0, -40.0)), (70, 1, (10.0, 89.9))],
    ids=["pixels", "across RA 0", "mirrored", "over the pole"],
)
def wcs(request):
    return request.param and _wcs(*request.param)


@pytest.fixture(scope="session")
def make_table():
    """Return a maker of tables from a complex shear in pixel axes.

    GalSim's own local Jacobian carries the shears to sky axes.
    """

    def make(shear, wcs=None, *, n=1500, noise=0.0, seed=0):
        rng = np.random.default_rng(seed)
        x, y = rng.uniform(0, SIDE, (2, n))
        g = shear(x, y) + noise * (rng.normal(size=n) + 1j * rng.normal(size=n))
        table = QTable({"x": x, "y": y}, meta={"frame": "pixel", "method": "linear"})
        if wcs is not None:
            sky = wcs.pixel_to_world(x, y)
            table["ra"], table["dec"], table.meta["frame"] = sky.ra, sky.dec, "sky"
            world = galsim.GSFitsWCS(header=wcs.to_header())
            for i in range(n):
                local = world.jacobian(galsim.PositionD(x[i] + 1, y[i] + 1))
                axis = local.getMatrix() @ [
                    f(np.angle(g[i]) / 2) for f in (np.cos, np.sin)
                ]
                g[i] = abs(g[i]) * np.exp(2j * np.arctan2(axis[1], axis[0]))
        weight = rng.uniform(0.5, 3, n) * (rng.random(n) > 0.1)
        table["e1"], table["e2"] = weight * g.real, weight * g.imag
        table["r11"] = table["r22"] = weight
        table["r12"] = table["r21"] = 0.0
        return table

    return make


@pytest.fixture(scope="session")
def halo():
    """Return the shear and convergence of an isothermal sphere with a core."""

    def offsets(x, y):
        z = x - CENTRE[0] + 1j * (y - CENTRE[1])
        return z, 15 / (abs(z) ** 2 + 40**2) ** 1.5

    class Halo:
        centre = CENTRE

        @staticmethod
        def shear(x, y):
            z, factor = offsets(x, y)
            return -factor * z**2

        @staticmethod
        def convergence(x, y):
            z, factor = offsets(x, y)
            return factor * (abs(z) ** 2 + 2 * 40**2)

    return Halo


@pytest.fixture(scope="session")
def cluster(make_table, halo, wcs):
    return make_table(halo.shear, wcs)

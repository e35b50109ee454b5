"""Means over fields across which north turns, against vectors in three dimensions."""

import numpy as np
import pytest
from astropy import units as u
from astropy.table import QTable
from scipy.spatial.transform import Rotation

from astropy_shapelets import ShapeletsWarning, mean_shear

SHEAR = 0.03 - 0.04j


def axes(ra, dec):
    """Return the unit vectors that point out, west and north."""
    out = np.stack(
        [np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], -1
    )
    west = np.stack([np.sin(ra), -np.cos(ra), 0 * ra], -1)
    return out, west, np.cross(west, out)


def constant_field(centre, radius, method="linear"):
    """Roll one shear from the centre along great circles, to pairs of places."""
    rng = np.random.default_rng(0)
    out, west, north = axes(*np.radians(centre))
    steps = np.radians(radius) * rng.uniform(-0.7, 0.7, (200, 2))
    roll = Rotation.from_rotvec(np.vstack([steps, -steps]) @ [west, north])
    half = np.angle(SHEAR) / 2
    place, major = (
        roll.apply(out),
        roll.apply(np.cos(half) * west + np.sin(half) * north),
    )
    ra, dec = np.arctan2(place[:, 1], place[:, 0]), np.arcsin(place[:, 2])
    _, west, north = axes(ra, dec)
    angle = np.arctan2(np.sum(major * north, 1), np.sum(major * west, 1))
    weight = rng.uniform(0.5, 3, len(ra))
    e = weight * abs(SHEAR) * np.exp(2j * angle)
    columns = {"ra": ra * u.rad, "dec": dec * u.rad, "e1": e.real, "e2": e.imag}
    columns |= {"r11": weight, "r12": 0 * weight, "r21": 0 * weight, "r22": weight}
    return QTable(columns, meta={"frame": "sky", "method": method})


@pytest.mark.parametrize(
    ("centre", "radius"), [((0, 10), 1), ((200, -60), 15), ((30, 89.5), 0.3)]
)
def test_a_constant_shear_is_found_in_the_axes_of_the_middle(centre, radius):
    shear = mean_shear(constant_field(centre, radius))
    assert complex(shear.g1, shear.g2) == pytest.approx(SHEAR, abs=1e-9)
    assert shear.g1_err < 1e-9


@pytest.mark.parametrize("dec", [89.99, -89.99])
@pytest.mark.parametrize("method", ["linear", "calibrated"])
def test_with_the_pole_in_the_field_the_axes_are_named(dec, method):
    table = constant_field((30, dec), 0.2, method)
    assert np.hypot(table["e1"].sum(), table["e2"].sum()) < 0.01 * table["r11"].sum()
    with pytest.warns(ShapeletsWarning, match=r"axes at RA 30.0000, Dec [+-]89.9900"):
        shear = mean_shear(table)
    assert complex(shear.g1, shear.g2) == pytest.approx(SHEAR, abs=2e-4)


def test_rows_with_no_position_still_count():
    table = constant_field((30, 40), 2)
    table["ra"][[0, 200]] = np.nan * u.rad
    shear = mean_shear(table)
    assert shear.n_sources == 400
    assert complex(shear.g1, shear.g2) == pytest.approx(SHEAR, abs=1e-4)

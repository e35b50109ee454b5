import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import ICRS, SkyCoord
from astropy.io import fits
from astropy.modeling import models
from astropy.wcs import WCS
from astropy.wcs.wcsapi import SlicedLowLevelWCS
from numpy.testing import assert_allclose

from astropy_shapelets import InputError
from astropy_shapelets.imaging.wcs import (
    celestial_wcs,
    pixel_position,
    sky_jacobian,
    sky_position,
)

X, Y = np.array([0.0, 99, 640.3, 2000]), np.array([5.0, 199, 1800.7, 30])
SIP = {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 4e-6, "A_1_1": -3e-6, "B_0_2": 5e-6}
TPV = {"PV1_1": 1.0, "PV2_1": 1.0, "PV1_4": 0.05, "PV2_5": -0.08}


def make_header(angle=0, parity=1, projection="TAN", center=(150, 30), **cards):
    c, s = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    cd = np.array([[-parity * c, s], [parity * s, c]]) * 0.2 / 3600
    header = {"CTYPE1": f"RA---{projection}", "CTYPE2": f"DEC--{projection}"}
    header |= {"CRVAL1": center[0], "CRVAL2": center[1], "CRPIX1": 100, "CRPIX2": 200}
    header |= {f"CD{i + 1}_{j + 1}": cd[i, j] for i in (0, 1) for j in (0, 1)}
    return fits.Header(header | cards)


HEADERS = [
    make_header(),
    make_header(37, -1),
    make_header(200, center=(0, -70)),
    make_header(10, 1, "TAN-SIP", **SIP),
    make_header(90, -1, "TPV", **TPV),
]


@pytest.mark.parametrize("header", HEADERS)
def test_jacobian_is_galsims(header):
    galsim = pytest.importorskip("galsim")
    theirs = galsim.GSFitsWCS(header=header)
    expected = [
        theirs.jacobian(galsim.PositionD(x + 1, y + 1)).getMatrix()
        for x, y in zip(X, Y, strict=True)
    ]
    assert_allclose(sky_jacobian(celestial_wcs(header), X, Y), expected, atol=1e-7)


@pytest.mark.parametrize("header", [*HEADERS, make_header(center=(10, 90))])
def test_pixel_position_inverts_the_wcs(header):
    wcs = WCS(header)
    assert_allclose(pixel_position(wcs, *wcs.all_pix2world(X, Y, 0)), [X, Y], atol=1e-5)


def test_distant_sky_is_not_placed_on_a_distorted_image():
    ra, dec = np.random.default_rng(1).uniform([0, -90], [360, 90], (2000, 2)).T
    x, y = pixel_position(WCS(HEADERS[3]), ra, dec)
    assert not np.any((abs(x) < 4000) & (abs(y) < 4000))


def test_the_pole_has_a_finite_jacobian():
    jacobian = sky_jacobian(WCS(make_header(center=(10, 90))), 99, 199)[0]
    assert_allclose(jacobian @ jacobian.T, 0.04 * np.eye(2), atol=1e-8)


def test_swapped_and_galactic_axes_give_icrs():
    header = make_header(center=(-20, 50), CTYPE1="GLAT-TAN", CTYPE2="GLON-TAN")
    expected = SkyCoord(50 * u.deg, -20 * u.deg, frame="galactic").icrs
    found = sky_position(celestial_wcs(header), 99, 199)
    assert_allclose(found, [expected.ra.deg, expected.dec.deg])


@pytest.mark.parametrize("with_units", [False, True])
def test_gwcs_matches_fits_even_beyond_its_bounding_box(with_units):
    gwcs = pytest.importorskip("gwcs")
    pixel, degree = (u.pix, u.deg) if with_units else (1, 1)
    scale = 0.2 / 3600 * degree / pixel
    transform = (
        (models.Shift(-99 * pixel) & models.Shift(-199 * pixel))
        | (models.Multiply(-scale) & models.Multiply(scale))
        | models.Pix2Sky_TAN()
        | models.RotateNative2Celestial(150 * degree, 30 * degree, 180 * degree)
    )
    exposures = gwcs.coordinate_frames
    detector = exposures.Frame2D(unit=(u.pix, u.pix))
    sky = exposures.CelestialFrame(reference_frame=ICRS(), unit=(u.deg, u.deg))
    wcs = gwcs.WCS([(detector, transform), (sky, None)])
    wcs.bounding_box = ((0 * pixel, 640 * pixel), (0 * pixel, 640 * pixel))
    wcs, plain = celestial_wcs(wcs), WCS(make_header())
    assert_allclose(sky_jacobian(wcs, X, Y), sky_jacobian(plain, X, Y), atol=1e-8)
    assert_allclose(pixel_position(wcs, *sky_position(plain, X, Y)), [X, Y], atol=1e-5)


def test_sliced_and_three_axis_wcs():
    plain = WCS(make_header(37))
    sliced = celestial_wcs(SlicedLowLevelWCS(plain, (slice(5, None), slice(7, None))))
    cube = celestial_wcs(make_header(37, CTYPE3="FREQ", CD3_3=1.0, CRVAL3=1e9))
    assert_allclose(sky_position(sliced, X - 7, Y - 5), sky_position(plain, X, Y))
    assert_allclose(sky_position(cube, X, Y), sky_position(plain, X, Y))


def test_missing_positions_and_missing_wcs():
    wcs = WCS(make_header())
    assert sky_jacobian(wcs, [], []).shape == (0, 2, 2)
    assert np.isnan(sky_jacobian(wcs, [np.nan, 1], [1, 1])).all((1, 2)).tolist() == [
        True,
        False,
    ]
    assert np.isnan(pixel_position(wcs, [np.nan], [0])).all()
    assert celestial_wcs(None) is celestial_wcs(WCS(naxis=2)) is None
    with pytest.raises(InputError, match="not str"):
        celestial_wcs("TAN")

"""What a header's WCS means, against astropy's frames and GalSim's own reader."""

import galsim
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose

from astropy_shapelets import InputError, ShapeletsWarning, read_image
from astropy_shapelets.imaging.wcs import (
    celestial_wcs,
    pixel_position,
    sky_jacobian,
    sky_position,
)

IMAGE = np.ones((20, 30))
AXES = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}
CENTRE = {"CRVAL1": 150.0, "CRVAL2": 40.0}
PIXEL = {"CRPIX1": -500.0, "CRPIX2": 300.0}
MATRIX = {"CD1_1": -5e-5, "CD1_2": 1e-5, "CD2_1": 1e-5, "CD2_2": 5e-5}
PLAIN = AXES | CENTRE | PIXEL | MATRIX
SIP = {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-5, "B_1_1": -2e-5}
SIP_AXES = {key: f"{value}-SIP" for key, value in AXES.items()}


@pytest.fixture
def read(save):
    def read_wcs(own, first=None, chips=1, first_data=None):
        primary = fits.PrimaryHDU(first_data, fits.Header(first or {}))
        hdus = [fits.ImageHDU(IMAGE, fits.Header(own), "SCI") for _ in range(chips)]
        return read_image(save(primary, *hdus), hdu=1).wcs

    return read_wcs


def assert_means(wcs, cards):
    sky = galsim.GSFitsWCS(header=cards).toWorld(galsim.PositionD(21, 11))
    assert_allclose(
        np.ravel(sky_position(wcs, 20, 10)), [sky.ra.deg, sky.dec.deg], 1e-10
    )


@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        (
            {"CTYPE1": "ELON-TAN", "CTYPE2": "ELAT-TAN"},
            {"frame": "barycentricmeanecliptic"},
        ),
        (
            {"CTYPE1": "ELON-TAN", "CTYPE2": "ELAT-TAN", "EQUINOX": 2050.0},
            {"frame": "barycentricmeanecliptic", "equinox": "J2050"},
        ),
        ({"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"}, {"frame": "galactic"}),
        ({"EQUINOX": 1950.0}, {"frame": "fk4"}),
        ({"RADECSYS": "FK5", "EPOCH": 1975.0}, {"frame": "fk5", "equinox": "J1975"}),
    ],
)
def test_other_frames_are_put_in_the_icrs(read, cards, frame):
    wcs = read(PLAIN | cards)
    angles = WCS(PLAIN).all_pix2world([20, 21], [10, 10], 0)
    here, beside = SkyCoord(*angles, unit="deg", **frame).icrs
    assert_allclose(np.ravel(sky_position(wcs, 20, 10)), [here.ra.deg, here.dec.deg])
    assert_allclose(
        np.ravel(pixel_position(wcs, here.ra.deg, here.dec.deg)), [20, 10], 1e-4
    )
    west, north = sky_jacobian(wcs, 20, 10)[0][:, 0]
    turn = np.arctan2(-west, north) - here.position_angle(beside).radian
    assert abs(np.exp(1j * turn) - 1) < 1e-5


@pytest.mark.parametrize("letter", "HS")
def test_axes_that_cannot_be_put_in_the_icrs(read, letter):
    cards = PLAIN | {"CTYPE1": f"{letter}LON-TAN", "CTYPE2": f"{letter}LAT-TAN"}
    with pytest.warns(ShapeletsWarning, match="pixel axes"):
        assert read(cards) is None
    with pytest.raises(InputError, match="cannot be converted"):
        celestial_wcs(WCS(cards))


def test_sip_terms_count_only_if_ctype_asks_for_them(read):
    assert_means(read(PLAIN | SIP | SIP_AXES), PLAIN | SIP | SIP_AXES)
    assert_means(read(PLAIN | SIP | {"DRIZCORR": "COMPLETE"}), PLAIN)
    assert_means(read(PLAIN | SIP | {"INHERIT": False}, {"NDRIZIM": 4}), PLAIN)
    with pytest.warns(ShapeletsWarning, match="SIP terms of .* are ignored"):
        assert_means(read(PLAIN | SIP), PLAIN)
    with pytest.warns(ShapeletsWarning, match="drizzled, yet"):
        read(PLAIN | SIP | SIP_AXES, {"NDRIZIM": 4})


def test_left_over_sip_terms_that_a_caller_passes():
    header = fits.Header(PLAIN | SIP | {"DRIZCORR": "COMPLETE"})
    assert_means(celestial_wcs(header), PLAIN)
    with pytest.warns(ShapeletsWarning, match="wcs.sip = None"):
        celestial_wcs(WCS(header))


@pytest.mark.parametrize("beside", [{}, SIP])
@pytest.mark.parametrize("more", [{}, {"PV1_4": 0.05, "PV2_5": -0.04}])
def test_scamp_s_terms_under_a_plain_ctype(read, beside, more):
    terms = {"PV1_1": 1.01, "PV2_1": 1.0, "PV1_2": 0.02} | more
    tpv = {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV"}
    assert_means(read(PLAIN | terms | beside), PLAIN | terms | tpv)


def test_pan_starrs_obsolete_matrix(read):
    old = {"CDELT1": 7e-5, "CDELT2": 7e-5, "PC001001": -1.0, "PC001002": 0.0}
    old |= {"PC002001": 0.0, "PC002002": 1.0}
    new = {"CD1_1": -7e-5, "CD1_2": 0.0, "CD2_1": 0.0, "CD2_2": 7e-5}
    assert_means(read(AXES | CENTRE | PIXEL | old), PLAIN | new)


@pytest.mark.parametrize(
    ("own", "first", "options"),
    [
        (PIXEL | MATRIX | {"INHERIT": True}, AXES | CENTRE, {"chips": 2}),
        (PIXEL | MATRIX, AXES | CENTRE, {"chips": 2}),
        (AXES | PIXEL | MATRIX, CENTRE, {"chips": 2}),
        (AXES | CENTRE | {"INHERIT": True}, PIXEL | MATRIX, {"first_data": IMAGE}),
        (PLAIN | {"INHERIT": True}, {"PC1_1": 2.0, "CDELT1": 3.0, "CRVAL1": 9.0}, {}),
        ({f"{key}A": value for key, value in PLAIN.items()}, {}, {}),
    ],
)
def test_keywords_that_stand_elsewhere(read, own, first, options):
    assert_means(read(own, first, **options), PLAIN)


@pytest.mark.parametrize("own", [PLAIN, PLAIN | {"INHERIT": True}])
def test_the_frame_in_the_first_hdu(read, own):
    old = {"RADESYS": "FK4", "EQUINOX": 1950.0}
    expected = sky_position(WCS(PLAIN | old), 20, 10)
    assert_allclose(sky_position(read(own, old), 20, 10), expected)
    assert_means(read(own | {"RADESYS": "ICRS"}, old), PLAIN)


def test_a_first_hdu_that_does_not_speak_for_a_chip(read):
    assert read({"INHERIT": False}, PLAIN) is None
    assert read({}, PLAIN, chips=2) is None

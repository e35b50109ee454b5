"""Changes of the input that must change the result in a known way, and no more."""

import galsim
import numpy as np
import pytest
from astropy.wcs import WCS, Sip
from numpy.testing import assert_allclose, assert_array_equal

from astropy_shapelets import ShapeletsWarning, ShearEstimator, mean_shear
from astropy_shapelets.imaging import tiles

COLUMNS = ("e1", "e2", "r11", "r12", "r21", "r22")


def values(table, by="snr"):
    table = table[(table["r11"] != 0) & (table["snr"] > 5.2)]
    return np.array([table[name] for name in COLUMNS])[:, np.argsort(table[by])]


def assert_same(a, b, tolerance=2e-4):
    assert a.shape[1] > 50
    assert a.any(1).all()
    # Rounding is magnified in the odd peak that is about to merge with a neighbour.
    difference = np.abs(a - b).max(0) / np.abs(b).max(0).clip(1)
    assert np.quantile(difference, 0.9) < tolerance
    assert_allclose(a, b, atol=0.01 * np.abs(b).max())


def tangent_wcs(matrix, shape):
    """``matrix`` takes pixel offsets to arcsec west and north."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = "RA---TAN", "DEC--TAN"
    wcs.wcs.crval = 150, 20
    wcs.wcs.crpix = (np.array(shape[::-1]) + 1) / 2
    wcs.wcs.cd = np.diag([-1, 1]) @ matrix / 3600
    return wcs


@pytest.fixture(scope="module")
def inputs(field):
    rng = np.random.default_rng(4)
    mask = rng.random(field.data.shape) < 0.003
    mask[:, 200] = mask[100:130, 60:80] = True
    return field.psf_image(0, 0), field.data, field.error, mask


def measure(psf, data, error, mask, wcs=None, noise="auto", **options):
    return ShearEstimator(psf, noise=noise).measure(
        data, error=error, mask=mask, wcs=wcs, **options
    )


@pytest.mark.parametrize("factor", [1e-20, 3.7, 1e20])
def test_scaling_the_flux(inputs, factor):
    psf, data, error, mask = inputs
    assert_same(
        values(measure(psf * factor, data * factor, error * factor, mask)),
        values(measure(*inputs)),
    )


@pytest.mark.parametrize(
    ("move", "matrix", "signs"),
    [
        (np.rot90, [[0, -1], [1, 0]], (-1, -1)),
        (np.fliplr, [[-1, 0], [0, 1]], (1, -1)),
        (np.transpose, [[0, 1], [1, 0]], (-1, 1)),
    ],
)
def test_turning_and_mirroring(inputs, move, matrix, signs):
    moved = [move(array) for array in inputs]
    factors = np.r_[signs, np.outer(signs, signs).ravel()][:, None]
    assert_same(values(measure(*moved)), factors * values(measure(*inputs)), 2e-3)
    sky = measure(*inputs, wcs=tangent_wcs(0.2 * np.eye(2), inputs[1].shape))
    moved_sky = measure(*moved, wcs=tangent_wcs(0.2 * np.array(matrix), moved[1].shape))
    assert_same(values(moved_sky, "dec"), values(sky, "dec"), 2e-3)
    assert_allclose(np.sort(moved_sky["ra"]), np.sort(sky["ra"]), rtol=1e-9)
    assert (sky.meta["frame"], measure(*inputs).meta["frame"]) == ("sky", "pixel")


def test_shifting(inputs):
    psf, data, _, mask = inputs
    whole = measure(psf, data, 32, mask, noise="white")
    part = measure(psf, data[7:, 13:], 32, mask[7:, 13:], noise="white")
    whole = whole[(whole["x"] > 53) & (whole["y"] > 47)]
    part = part[(part["x"] > 40) & (part["y"] > 40)]
    assert_allclose(part["x"] + 13, whole["x"], atol=1e-3)
    assert_same(values(part), values(whole))


def test_tiles_lose_and_repeat_nothing_and_threads_change_nothing(inputs, monkeypatch):
    psf, data, _, mask = inputs
    whole = measure(psf, data, 32, mask, noise="white")
    monkeypatch.setattr(tiles, "TILE_SIDE", 100)
    assert len(tiles.split_into_tiles(data.shape, margin=50)) >= 4
    tiled = measure(psf, data, 32, mask, noise="white")
    assert_array_equal(tiled["flags"], whole["flags"])
    assert_same(values(tiled), values(whole))
    assert_array_equal(values(measure(*inputs, threads=2)), values(measure(*inputs)))


@pytest.mark.parametrize("offset", [-0.501, -0.5, -0.499, 0])
def test_a_source_on_a_seam_counts_once(psf, draw, monkeypatch, offset):
    monkeypatch.setattr(tiles, "TILE_SIDE", 100)
    image = np.pad(
        draw(galsim.Gaussian(sigma=2, flux=500).shift(offset, offset), 97), (102, 101)
    )
    table = ShearEstimator(psf, noise="white").measure(image, error=1)
    assert_allclose(table["x"], [150 + offset], atol=1e-3)


@pytest.mark.parametrize("parity", [1, -1])
@pytest.mark.parametrize("distortion", [0, 0.0015, 0.08])
def test_sky_axes_agree_with_galsim(psf_profile, draw, lumpy, parity, distortion):
    """The same sky seen through a turned, mirrored and sheared pixel grid."""
    cos, sin = np.cos(0.6), np.sin(0.6)
    matrix = np.array([[cos, -sin], [sin, cos]]) @ np.diag([1, parity])
    matrix = matrix @ galsim.Shear(g1=distortion, g2=distortion / 2).getMatrix()
    tables = []
    for jacobian in (np.eye(2), matrix):
        wcs = tangent_wcs(jacobian, (97, 97))
        local = galsim.AstropyWCS(wcs=wcs).local(galsim.PositionD(49, 49))
        psf = draw(galsim.DeltaFunction(), 63, scale=None, wcs=local)
        image = draw(lumpy * 1000, 97, scale=None, wcs=local)
        tables.append(
            ShearEstimator(psf, beta=3, noise="white").measure(image, error=1, wcs=wcs)
        )
    north_up, turned = (
        np.array([table[name][0] for name in COLUMNS]) for table in tables
    )
    assert north_up[0] > 0.05 * north_up[2]
    assert_allclose(turned[:2], north_up[:2], atol=3e-4 * north_up[2])
    assert_allclose(turned[2:], north_up[2:], atol=1e-2 * north_up[2])


def test_distortion_that_varies_is_removed(psf_profile):
    """Round galaxies under a SIP distortion of up to 2% show no shear."""
    shape = (300, 300)
    wcs = tangent_wcs(np.eye(2), shape)
    wcs.wcs.ctype = "RA---TAN-SIP", "DEC--TAN-SIP"
    a = np.zeros((3, 3))
    a[2, 0] = 2e-4
    wcs.sip = Sip(a, a * 0, None, None, wcs.wcs.crpix)
    image = galsim.ImageD(300, 300, xmin=0, ymin=0, scale=1)
    for x, y in [(x, y) for x in (50, 250) for y in (50, 150, 250)]:
        galaxy = galsim.Gaussian(sigma=2, flux=1e4).transform(
            1 / (1 + 4e-4 * (x - 149.5)), 0, 0, 1
        )
        galsim.Convolve(galaxy, psf_profile).drawImage(
            image, center=(x, y), add_to_image=True
        )
    estimator = ShearEstimator(
        psf_profile.drawImage(nx=63, ny=63, scale=1).array, noise="white"
    )
    pixel, sky = (estimator.measure(image.array, error=1, wcs=w) for w in (None, wcs))
    assert np.abs(pixel["e1"] / pixel["r11"]).min() > 0.018
    assert np.abs(sky["e1"] / sky["r11"]).max() < 3e-4
    assert abs(mean_shear(sky).g1) < 1e-4


def test_far_from_square_pixels_are_reported(psf, draw, lumpy):
    wcs = tangent_wcs(np.diag([0.2, 0.3]), (96, 96))
    with pytest.warns(ShapeletsWarning, match=r"shears the pixels by 0\.20"):
        ShearEstimator(psf, noise="white").measure(draw(lumpy), error=1, wcs=wcs)

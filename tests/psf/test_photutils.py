import gc

import numpy as np
import pytest
from astropy import units as u
from astropy.table import QTable
from numpy.testing import assert_allclose
from photutils.datasets import make_model_image
from photutils.detection import DAOStarFinder
from photutils.psf import (
    ImagePSF,
    IterativePSFPhotometry,
    PSFPhotometry,
    SourceGrouper,
)

from astropy_shapelets import InputError, ShapeletPSF, VaryingShapeletPSF

Y, X = np.mgrid[-12:13, -12:13]
PLACES = np.array([[100.2, 99.7], [105.9, 102.1], [60.4, 140.3]])
FLUXES = np.array([1000.0, 500.0, 800.0])
START = QTable({"x": PLACES[:, 0] + 0.3, "y": PLACES[:, 1] - 0.2})


@pytest.fixture(scope="module")
def image(sky):
    return sky.draw(PLACES, FLUXES)[:180, :160]


def grouped(psf):
    return PSFPhotometry(psf, 9, aperture_radius=4, grouper=SourceGrouper(10))


@pytest.mark.parametrize("kind", ["constant", "varying"])
def test_grouped_photometry(request, kind, image):
    photometry = grouped(request.getfixturevalue(kind))
    found = photometry(image * u.Jy, init_params=START)
    assert found["group_size"].tolist() == [2, 2, 1]
    assert_allclose(found["flux_fit"], FLUXES * u.Jy, rtol=0.01)
    assert_allclose(np.c_[found["x_fit"], found["y_fit"]], PLACES, atol=0.003)
    residuals = photometry.make_residual_image(image * u.Jy)
    assert np.abs(residuals.value).max() < 0.02 * image.max()


@pytest.mark.parametrize("mode", ["new", "all"])
def test_iterative_photometry_finds_the_companion(varying, image, mode):
    photometry = IterativePSFPhotometry(
        varying,
        7,
        DAOStarFinder(5, 3.5),
        grouper=SourceGrouper(10),
        aperture_radius=4,
        mode=mode,
    )
    found = photometry(image, init_params=START[[0, 2]])
    assert_allclose(found["flux_fit"], FLUXES[[0, 2, 1]], rtol=0.03)


@pytest.mark.parametrize("cls", [ShapeletPSF, VaryingShapeletPSF])
def test_groups_never_take_an_earlier_psf(make_sky, cls):
    """photutils 3.0 caches grouped models by class name until they are collected."""
    runs = []
    for fwhm in (3.0, 5.0):
        sky = make_sky(fwhm, variation=0)
        stamp = sky.stamp(0, 0, size=71)
        if cls is ShapeletPSF:
            psf = cls.from_image(stamp)
        else:
            psf = cls.from_stamps([stamp], [0], [0])
        runs.append((grouped(psf), sky.draw(PLACES, FLUXES)))
    psf = psf.copy()
    psf.x_0.fixed = psf.y_0.fixed = True
    forced = QTable({"x": PLACES[:, 0], "y": PLACES[:, 1]})
    gc.disable()
    try:
        results = [run(image, init_params=START) for run, image in runs * 2]
        results.append(grouped(psf)(runs[1][1], init_params=forced))
    finally:
        gc.enable()
    for found in results:
        assert_allclose(found["flux_fit"], FLUXES, rtol=0.005)


def test_make_model_image(varying, image):
    stars = QTable({"x_0": PLACES[:, 0], "y_0": PLACES[:, 1], "flux": FLUXES})
    drawn = make_model_image(image.shape, varying, stars)
    assert_allclose(drawn, image, atol=0.003 * image.max())
    assert drawn.sum() == pytest.approx(FLUXES.sum(), rel=3e-4)


def test_to_image_psf(constant):
    psf = constant.copy()
    psf.flux, psf.x_0, psf.y_0 = 3, 0.31, -0.42
    assert_allclose(psf.to_image_psf()(X, Y), psf(X, Y), atol=1e-5)


def test_from_image_psf_keeps_origin_and_unequal_oversampling():
    y, x = np.mgrid[:91, :61]
    data = np.exp(
        -((x - 29) ** 2 / 4 + (y - 47) ** 2 / 9 + (x - 29) * (y - 47) / 20) / 6
    )
    theirs = ImagePSF(
        6 * data / data.sum(), oversampling=(3, 2), origin=(31, 44), flux=2, x_0=0.3
    )
    assert_allclose(ShapeletPSF.from_image_psf(theirs)(X, Y), theirs(X, Y), atol=2e-5)


def test_gridded_round_trip(varying):
    grid = varying.to_gridded_psf(grid_shape=(4, 5), oversampling=2)
    back = VaryingShapeletPSF.from_gridded_psf(grid, degree=3)
    for x, y in [(60.3, 350.6), (333.1, 80.2)]:
        arguments = X + round(x), Y + round(y), 1, x, y
        expected = varying.evaluate(*arguments)
        assert_allclose(grid.evaluate(*arguments), expected, atol=1e-4)
        assert_allclose(back.evaluate(*arguments), expected, atol=2e-5)


def test_bad_conversions(constant, varying):
    with pytest.raises(InputError, match="ImagePSF"):
        ShapeletPSF.from_image_psf(constant)
    with pytest.raises(InputError, match="whole number"):
        constant.to_image_psf(oversampling=1.5)
    with pytest.raises(InputError, match="limit"):
        varying.to_gridded_psf(grid_shape=(500, 500))
    with pytest.raises(InputError, match="grid_shape"):
        varying.to_gridded_psf(grid_shape=(1, 4))

"""The fitter with units, astropy's wrappers, and several exposures."""

import pickle

import galsim
import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.fitting import (
    FittingWithOutlierRemoval,
    LinearLSQFitter,
    parallel_fit_dask,
)
from astropy.modeling.models import Polynomial1D
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.stats import sigma_clip
from astropy.wcs import WCS
from numpy.testing import assert_allclose

from astropy_shapelets import ConvolutionFitter, InputError, Shapelet2D


def test_flux_units_and_weights(scene):
    fitter, start = ConvolutionFitter(scene.psf), Shapelet2D(4, **scene.place)
    fitter(start, scene.x, scene.y, scene.image, 2.0)
    expected = fitter.fit_info.param_cov
    model = fitter(start, scene.x, scene.y, scene.image * u.Jy, 0.002 / u.mJy)
    assert_allclose(model(scene.x, scene.y).to_value(u.Jy), scene.sharp, atol=1e-6)
    assert_allclose(fitter.fit_info.param_cov, expected, atol=1e-12)
    ccd = CCDData(
        scene.image, unit="Jy", uncertainty=StdDevUncertainty(0.5 + 0 * scene.x)
    )
    assert fitter(model, scene.x, scene.y, ccd).c0_0.unit == u.Jy
    assert_allclose(fitter.fit_info.param_cov, expected, atol=1e-12)


def test_angular_coordinates_keep_a_psf_image_in_pixels(scene):
    x, y, z = 0.2 * u.arcsec * scene.x, 0.2 * u.arcsec * scene.y, scene.image * u.Jy
    place = {name: 200 * u.mas * value for name, value in scene.place.items()}
    model = ConvolutionFitter(scene.psf)(Shapelet2D(4, **place), x, y, z)
    assert_allclose(model(x, y).to_value(u.Jy), scene.sharp, atol=1e-6)
    scattered = x * (1 + 1e-3 * np.sin(scene.y)), y, z
    with pytest.raises(InputError, match="pixel_scale"):
        ConvolutionFitter(scene.psf)(model, *scattered)
    model = ConvolutionFitter(scene.psf, pixel_scale=200 * u.mas)(model, *scattered)
    assert_allclose(model(x, y).to_value(u.Jy), scene.sharp, atol=0.02)


def test_bounds_and_psfs_are_converted_with_their_units():
    y, x = np.mgrid[-20:21, -20:21] * 0.1 * u.arcsec
    image = np.exp(-(x**2 + y**2).value / (2 * 0.13)) * u.Jy
    psf = Shapelet2D(0, beta=200 * u.mas, c0_0=1)
    unit = u.mJy * u.arcsec
    start = Shapelet2D(0, beta=0.3 * u.arcsec, c0_0=1 * unit)
    free = ConvolutionFitter(psf)(start, x, y, image)
    assert u.allclose(free.flux, 2 * np.pi * 0.13 * u.Jy * u.arcsec**2)
    start.c0_0.bounds = 0, 500
    model = ConvolutionFitter(psf)(start, x, y, image, inplace=True)
    assert model is start
    assert u.allclose(model.c0_0.quantity, 500 * unit)
    assert model.c0_0.bounds[1] == pytest.approx(model.c0_0.value)


@pytest.fixture
def spoilt(scene):
    image = scene.image + np.random.default_rng(0).normal(0, 0.003, scene.x.shape)
    hits = np.zeros(image.shape, bool)
    hits[[21, 26, 5], [25, 20, 7]] = True
    return image + 0.3 * hits, hits


@pytest.mark.parametrize("weights", [None, 1 / 0.003])
def test_outliers_are_judged_on_convolved_residuals(scene, spoilt, weights):
    image, hits = spoilt
    fitter = ConvolutionFitter(scene.psf, outlier_sigma=5)
    model = fitter(Shapelet2D(4, **scene.place), scene.x, scene.y, image, weights)
    assert np.array_equal(fitter.fit_info.outliers, hits)
    assert_allclose(model.coefficients, scene.square, atol=0.05)


def test_astropys_outlier_removal_clips_the_right_pixels(scene, spoilt):
    image, hits = spoilt
    remover = FittingWithOutlierRemoval(
        ConvolutionFitter(scene.psf), sigma_clip, sigma=6
    )
    for rows in (slice(None), slice(40)):
        pixels = scene.x[rows], scene.y[rows], image[rows]
        model, rejected = remover(Shapelet2D(4, **scene.place), *pixels)
        # Astropy never takes back a pixel that it lost to the spoilt first fit.
        assert rejected[hits[rows]].all()
        assert rejected.sum() <= 5
        assert_allclose(model.coefficients, scene.square, atol=0.05)
    assert remover.fit_info["dof"] == np.sum(~rejected) - 15
    assert "sigma_clip" in str(remover)
    remover.fitter = LinearLSQFitter()
    x = np.arange(200.0)
    _, rejected = remover(Polynomial1D(1), x, x + np.sin(x) + 50 * (x == 70))
    assert np.flatnonzero(rejected).tolist() == [70]


def test_parallel_fit_dask(scene):
    cube = scene.image * np.array([1, 2, 1e-17])[:, None, None]
    fitter = pickle.loads(pickle.dumps(ConvolutionFitter(scene.psf)))
    model = parallel_fit_dask(
        model=Shapelet2D(4, **scene.place),
        fitter=fitter,
        data=cube,
        fitting_axes=(2, 1),
        scheduler="single-threaded",
        fit_info=["dof"],
    )
    assert_allclose(model.c2_1.value / [1, 2, 1e-17], scene.square[2, 1], atol=1e-5)
    assert list(fitter.fit_info.get_property_as_array("dof")) == [scene.x.size - 15] * 3


def tangent_plane(matrix, origin):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [0.0, 60.0]
    wcs.wcs.crpix, wcs.wcs.cd = (
        np.add(origin, 1),
        np.multiply(matrix, [[-1], [1]]) / 3600,
    )
    return wcs


@pytest.fixture(scope="module")
def exposures():
    """One galaxy drawn by GalSim through plain, turned and mirrored, skewed WCSs."""
    sky = galsim.Shapelet(0.6, 3, [1, 0.1, -0.05, 0.1, 0.15, 0.1, 0.03, 0.04, 0, 0.02])
    matrices = [
        [[0.2, 0], [0, 0.2]],
        [[0.15, -0.2], [0.2, 0.15]],
        [[-0.26, 0.05], [0.02, 0.3]],
    ]
    origins = [(20.0, 20.0), (18.3, 21.6), (21.5, 17.2)]
    images, psfs = [], []
    for matrix, origin, g2 in zip(matrices, origins, (0, 0.1, -0.1), strict=True):
        local = {"wcs": galsim.JacobianWCS(*np.ravel(matrix)), "dtype": float}
        seeing = galsim.Gaussian(sigma=0.5 + g2 / 2).shear(g2=g2)
        offset = np.subtract(origin, 20)
        seen = galsim.Convolve(sky, seeing).drawImage(
            nx=41, ny=41, offset=offset, **local
        )
        images.append(seen.array)
        psfs.append(seeing.drawImage(nx=31, ny=31, **local).array)
    truth = sky.drawImage(nx=41, ny=41, scale=0.2, method="no_pixel", dtype=float).array
    return images, psfs, list(map(tangent_plane, matrices, origins)), truth


@pytest.mark.parametrize("method", ["chi2", "inverse"])
def test_a_joint_fit_uses_each_psf_and_wcs(exposures, method):
    images, psfs, wcs, truth = exposures
    fitter = ConvolutionFitter(None, method=method)
    start, (y, x) = Shapelet2D(3, x_0=20, y_0=20, beta=3), np.indices(truth.shape)
    variances = []
    for chosen in (slice(None), slice(1, 2), slice(2, 3)):
        count = len(images[chosen])
        model = fitter.fit_exposures(
            start,
            images[chosen],
            psfs=psfs[chosen],
            wcs=wcs[chosen],
            errors=[1e-4] * count,
            reference=wcs[0],
        )
        assert_allclose(model(x, y), truth, atol=3e-4 * truth.max())
        assert len(fitter.fit_info.residuals) == count
        variances.append(model.c0_0.std**2)
    assert variances[0] < 0.7 * min(variances[1:])


def test_a_joint_fit_reads_ccddata_and_skips_what_misses(exposures):
    images, psfs, wcs, truth = exposures
    elsewhere = tangent_plane(0.2 * np.eye(2), (5000, 20))
    frames = [
        CCDData(images[0], unit="Jy", wcs=wcs[0], mask=np.eye(41, dtype=bool)),
        CCDData(images[1] * 1000, unit="mJy", wcs=wcs[1]),
        CCDData(np.ones((41, 41)), unit="Jy", wcs=elsewhere),
    ]
    fitter, start = ConvolutionFitter(None), Shapelet2D(3, x_0=20, y_0=20, beta=3)
    model = fitter.fit_exposures(start, frames, psfs=psfs)
    assert model.flux.to_value(u.Jy) == pytest.approx(truth.sum(), rel=3e-4)
    with pytest.raises(InputError, match="only some images have a celestial WCS"):
        fitter.fit_exposures(start, images[:2], wcs=[wcs[0], None])
    with pytest.raises(InputError, match="only some images have errors"):
        fitter.fit_exposures(start, images[:2], errors=[1, None])
    with pytest.raises(InputError, match="one item for each"):
        fitter.fit_exposures(start, images, psfs=psfs[0])

import galsim
import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.models import Const2D, Gaussian1D, Gaussian2D
from astropy.nddata import NDData
from numpy.testing import assert_allclose
from photutils.psf import GriddedPSFModel, ImagePSF

from astropy_shapelets import (
    InputError,
    Shapelet2D,
    ShapeletPSF,
    ShapeletsWarning,
    VaryingShapeletPSF,
)
from astropy_shapelets.core.indexing import to_square
from astropy_shapelets.core.moments import flux
from astropy_shapelets.models.kernel.adapter import as_kernel

MOFFAT = galsim.Moffat(3, fwhm=4.5).shear(g1=0.05, g2=-0.08)
Y, X = np.mgrid[-15:16, -15:16]


def sample(profile, size, scale=1, offset=(0, 0)):
    options = {"method": "no_pixel", "dtype": float, "offset": offset}
    return profile.drawImage(nx=size, ny=size, scale=scale, **options).array


@pytest.fixture
def error_of(draw):
    def error(components, profile):
        assert sum(flux(*part) for part in components) == pytest.approx(1, abs=1e-10)
        image = sum(draw(to_square(vector), X, Y, beta) for vector, beta in components)
        expected = sample(profile, 31)
        return np.abs(image - expected).max() / expected.max()

    return error


def test_a_gaussian_needs_one_scale(error_of):
    profile = galsim.Gaussian(sigma=2).shear(g2=0.1)
    components = as_kernel(7 * sample(profile, 41)).components()
    assert len(components) == 1
    assert error_of(components, profile) < 1e-7


@pytest.mark.parametrize(
    ("size", "offset"), [(63, (0, 0)), (64, (0, 0)), (63, (2.3, -1))]
)
def test_a_moffat_is_centred_and_needs_several(error_of, size, offset):
    components = as_kernel(1e-20 * sample(MOFFAT, size, offset=offset)).components()
    assert len(components) > 1
    assert error_of(components, MOFFAT) < 5e-4


def test_image_psf_with_unequal_oversampling(error_of):
    psf = ImagePSF(sample(MOFFAT, 241, 0.25)[::2], oversampling=(2, 4))
    assert error_of(as_kernel(psf).components(), MOFFAT) < 5e-4


def test_gridded_psf_is_interpolated_as_photutils_does(draw):
    planes = [
        sample(galsim.Gaussian(sigma=s), 81, 0.5) * 4 for s in (1.5, 1.8, 2.1, 2.4)
    ]
    places = [(0, 0), (100, 0), (0, 80), (100, 80)]
    psf = GriddedPSFModel(
        NDData(np.array(planes), meta={"grid_xypos": places, "oversampling": 2})
    )
    image = sum(
        draw(to_square(v), X, Y, b) for v, b in as_kernel(psf).components(30, 60)
    )
    assert_allclose(image, psf.evaluate(X + 30.0, Y + 60.0, 1, 30, 60), atol=1e-6)
    with pytest.raises(InputError, match="position"):
        as_kernel(psf).components()


def test_shapelet_models_lose_only_their_flux_and_place(draw):
    model = Shapelet2D(2, x_0=40, y_0=-3, beta=2, c0_0=5, c1_0=0.5, c1_1=1)
    ((vector, beta),) = as_kernel(model).components()
    assert_allclose(
        draw(to_square(vector), X, Y, beta), model(X + 40, Y - 3) / model.flux
    )


def test_psf_models(draw, error_of):
    psf = ShapeletPSF.from_image(sample(MOFFAT, 63))
    psf.flux, psf.x_0 = 30, 12
    assert error_of(as_kernel(psf).components(), MOFFAT) < 2e-3
    terms = np.zeros((3, 3, 3))
    terms[0, 0, 0], terms[1, 1, 1] = 1, 0.1
    varying = VaryingShapeletPSF([terms], [2.0], (0, 100, 0, 100))
    ((vector, beta),) = as_kernel(varying).components(90, 20)
    expected = varying.evaluate(X + 90.0, Y + 20.0, 1, 90, 20)
    assert_allclose(draw(to_square(vector), X, Y, beta), expected, atol=1e-10)


def test_a_noisy_psf_draws_a_warning():
    noise = np.random.default_rng(0).normal(0, 1e-3, (63, 63))
    with pytest.warns(ShapeletsWarning, match="less noise"):
        as_kernel(sample(MOFFAT, 63) + noise - noise.mean()).components()


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        (np.zeros((9, 9)), "empty"),
        (Shapelet2D(2), "empty"),
        (np.full((9, 9), np.nan), "NaN"),
        (np.ones(5), "not an image"),
        ("psf.fits", "read_psf"),
        (Const2D(1), "does not fall to zero"),
        (Gaussian1D(), "one model of x and y"),
        (Gaussian2D(-1), "empty"),
        (Gaussian2D(1, *[0, 0, 1, 1] * u.arcsec), "give it in pixels"),
    ],
)
def test_bad_psf(psf, message):
    with pytest.raises(InputError, match=message):
        as_kernel(psf).components()

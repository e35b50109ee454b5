"""Models that come from fits and conversions, saved again and again."""

import io

import asdf
import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.models import Moffat2D
from astropy.nddata import NDData
from numpy.testing import assert_allclose
from photutils.psf import GriddedPSFModel, ImagePSF
from specutils import Spectrum

import astropy_shapelets as sh

Y, X = np.indices((61, 61)) - 30
GAUSSIAN = np.exp(-(X**2 + Y**2) / 50)


def size_of(model):
    stream = io.BytesIO()
    asdf.AsdfFile({"model": model}).write_to(stream)
    return stream.tell()


def test_a_line_survives_two_trips(round_trip):
    wave = (X[0] + 5000) * u.AA
    line = sh.decompose_line(Spectrum((GAUSSIAN[30] + 2) * u.Jy, wave), continuum=1)
    line.input_units_equivalencies = {"x": u.spectral()}
    line.bounding_box = wave[0], wave[-1]
    again = round_trip(round_trip(line))
    assert u.allclose(again(wave.to(u.Hz, u.spectral())), line(wave))
    assert u.allclose(again.meta["continuum"](wave), 2 * u.Jy)
    assert again.flux_err == line.flux_err
    again.c0 = 2 * again.c0.quantity
    assert (again.flux_err, again.meta) == (None, {})


@pytest.mark.parametrize("mask", [None, X == 2])
def test_a_large_covariance_is_packed(round_trip, mask):
    model = sh.decompose(
        GAUSSIAN, n_max=12, beta=3, center=(30, 30), error=0.1, mask=mask
    )
    matrix = model.cov_matrix.cov_matrix
    again = round_trip(round_trip(model))
    assert_allclose(again.cov_matrix.cov_matrix, matrix, rtol=1e-14, atol=1e-13)
    assert again.flux_err == pytest.approx(model.flux_err, rel=1e-9)
    extra = size_of(model) - size_of(model.without_covariance())
    assert 0 < extra < matrix.nbytes * (0.1 if mask is None else 0.55)


def test_an_epsf_keeps_its_zero_point(round_trip):
    planes = GAUSSIAN / 40 * np.array([1.0, 1.02, 1.03, 1.05])[:, None, None]
    meta = {"grid_xypos": [(0, 0), (99, 0), (0, 99), (99, 99)], "oversampling": 2}
    grid = GriddedPSFModel(NDData(planes, meta=meta), flux=7, x_0=70.2, y_0=20.6)
    single = ImagePSF(planes[3], oversampling=2, flux=7, x_0=70.2, y_0=20.6)
    varying = round_trip(sh.VaryingShapeletPSF.from_gridded_psf(grid))
    constant = round_trip(sh.ShapeletPSF.from_image_psf(single))
    x, y = X[25:36, 25:36] + 70, Y[25:36, 25:36] + 20
    for original, ours in [
        (grid, varying),
        (grid, varying.to_gridded_psf()),
        (single, constant),
        (single, constant.to_image_psf()),
    ]:
        assert_allclose(ours(x, y), original(x, y), atol=1e-4)
    assert_allclose(
        varying.fit_deriv(x, y, 7, 70.2, 20.6)[0], grid(x, y) / 7, atol=1e-4
    )


def test_an_estimator_with_an_analytic_psf(round_trip, field):
    estimator = sh.ShearEstimator(Moffat2D(gamma=4, alpha=3), noise="white")
    first, second = (
        each.measure(field.data, error=field.error)
        for each in (estimator, round_trip(estimator))
    )
    assert np.any(first["e1"])
    assert np.array_equal(first["e1"], second["e1"])

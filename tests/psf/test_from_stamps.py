import galsim
import numpy as np
import pytest
from astropy import units as u
from numpy.testing import assert_allclose, assert_array_equal

from astropy_shapelets import InputError, ShapeletsWarning, VaryingShapeletPSF

from_stamps = VaryingShapeletPSF.from_stamps
PROBES = [(80, 90), (330, 100), (210, 210), (100, 340), (340, 330)]


def noisy(stamps, seed=0):
    return stamps + np.random.default_rng(seed).normal(size=stamps.shape)


def worst(sky, psf):
    return np.abs([sky.errors(psf, *probe) for probe in PROBES]).max()


def test_recovers_a_varying_psf_and_the_fluxes(sky, varying, star_stamps):
    assert varying.degree >= 2
    assert worst(sky, varying) < 2e-4
    assert_allclose(varying.stars["flux"], star_stamps[3], rtol=2e-3)


def test_degree_follows_the_stars(sky, star_stamps):
    stamps, x, y, _ = star_stamps
    assert from_stamps(noisy(stamps[:4]), x[:4], y[:4]).degree == 0
    assert from_stamps(noisy(stamps[:10]), x[:10], y[:10]).degree == 1
    same = np.repeat(stamps[:1], len(x), axis=0)
    assert from_stamps(noisy(same), x, y).degree == 0
    assert from_stamps(noisy(same), x, y, degree=3).degree == 3


def test_masks_neighbours_backgrounds_and_impostors(sky, star_stamps):
    stamps, x, y, flux = star_stamps
    rng = np.random.default_rng(2)
    data = noisy(stamps) + rng.normal(2, 3, (len(x), 1, 1))
    for i in range(2, 12):
        data[i] += flux[i] * sky.stamp(x[i], y[i], offset=(14, 3 * i - 20))
    data[12:16, 5, 30] += 3000
    data[0] += 0.3 * flux[0] * sky.stamp(x[0], y[0], offset=(2, 1))
    data[1] = np.nan
    data[20] = flux[20] * (
        sky.stamp(x[20], y[20], offset=(1.5, 0)) + stamps[20] / flux[20]
    )
    mask = rng.random(data.shape) < 0.02
    mask[::3, :, 21] = True
    data[mask] = 1e9
    before = data.copy()
    psf = from_stamps(data, x, y, mask=mask, fit_background=True)
    assert set(psf.stars["reason"][[0, 20]]) <= {"blended", "outlier"}
    assert psf.stars["reason"][1] == "masked"
    assert psf.stars["used"].sum() >= 20
    assert worst(sky, psf) < 2e-3
    assert_array_equal(data, before)


def test_faint_stars_do_not_sharpen_the_psf(make_sky):
    """Centring each star on its own noise would lose 1 / 12**2 = 0.7% in size."""
    sky, rng = make_sky(variation=0), np.random.default_rng(3)
    star = sky.stamp(0, 0, size=21)
    stamps = np.repeat([12 * star / np.linalg.norm(star)], 300, axis=0)
    sizes = []
    for _ in range(3):
        noise, (x, y) = rng.normal(size=stamps.shape), rng.uniform(0, 400, (2, 300))
        for sign in (1, -1):
            psf = from_stamps(stamps + sign * noise, x, y, degree=0, error=1)
            sizes.append(sky.errors(psf, 0, 0)[0])
    assert abs(np.mean(sizes)) < 2.5e-3


def test_transform_of_few_faint_stars_stays_positive():
    profile = galsim.Convolve(galsim.Kolmogorov(fwhm=4), galsim.Pixel(1))
    star = profile.drawImage(nx=45, ny=45, scale=1, method="no_pixel").array
    stamps = np.repeat([100 * star / np.linalg.norm(star)], 5, axis=0)
    k = np.linspace(-1.6, 1.6, 33)
    inside = np.hypot(k, k[:, None]) <= 1.6
    true = profile.drawKImage(nx=33, ny=33, scale=0.1).array.real
    for seed in range(5):
        psf = from_stamps(noisy(stamps, seed), np.arange(5), np.arange(5))
        assert np.all(psf.at(0, 0).fourier(k, k).real[inside] > 0.4 * true[inside])


def test_forms_of_error_and_scale_agree(star_stamps):
    stamps, x, y = (values[:6] for values in star_stamps[:3])
    data, k = noisy(stamps), np.linspace(0, 2, 5)
    expected = from_stamps(data, x, y).fourier_at(k, k, 0, 0)
    for scale, error in [
        (1e-20, 3e-20),
        (1e20, np.full(6, 1e20)),
        (u.Jy, np.full((41, 41), 1e3) * u.mJy),
        (1, np.ones(data.shape)),
    ]:
        psf = from_stamps(data * scale, x, y, error=error)
        assert_allclose(psf.fourier_at(k, k, 0, 0), expected, atol=1e-6)


def test_undersampled_stars_are_fitted_with_a_warning(make_sky):
    sky, rng = make_sky(1.4, variation=0), np.random.default_rng(4)
    stamps = [sky.stamp(0, 0, 21, offset) for offset in rng.uniform(-0.5, 0.5, (12, 2))]
    with pytest.warns(ShapeletsWarning, match="undersampled"):
        psf = from_stamps(noisy(1e5 * np.array(stamps)), *rng.uniform(0, 9, (2, 12)))
    y, x = np.mgrid[-10:11, -10:11]
    expected = sky.stamp(0, 0, 21, (0.3, 0.5))
    assert_allclose(psf.at(0, 0)(x - 0.3, y - 0.5), expected, atol=5e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stamps": []}, "too few stars"),
        ({"stamps": np.zeros((25, 9, 9))}, "too few stars"),
        ({"mask": True}, "too few stars"),
        ({"stamps": np.ones((25, 9))}, "2-D"),
        ({"stamps": [np.ones((9, 9)), np.ones((8, 9))]}, "one shape"),
        ({"stamps": np.broadcast_to(1.0, (25, 2000, 2000))}, "limit"),
        ({"x": [1, 2]}, "position"),
        ({"error": np.ones(3)}, "entries"),
        ({"degree": 6}, "needs 28"),
        ({"degree": 7}, "limit"),
        ({"degree": 1.5}, "whole number"),
    ],
)
def test_bad_input(star_stamps, change, message):
    arguments = dict(zip(("stamps", "x", "y"), star_stamps, strict=False))
    with pytest.raises(InputError, match=message):
        from_stamps(**arguments | change)

"""Shapelet1D as a spectral line, through specutils."""

import numpy as np
import pytest
from astropy import constants
from astropy import units as u
from astropy.io import fits
from astropy.modeling import fitting, models
from astropy.nddata import InverseVariance, StdDevUncertainty
from numpy.testing import assert_allclose
from specutils import SpectralRegion, Spectrum
from specutils.fitting import estimate_line_parameters, fit_lines

from astropy_shapelets import InputError, Shapelet1D, ShapeletsWarning, decompose_line

WAVE = np.geomspace(4960, 5060, 120)
FLAM = u.Unit("erg / (s cm2 Angstrom)")
UNIT = u.Unit(1e-17 * FLAM)
TRUTH = Shapelet1D.from_coefficients([100, 0, 0, -8, 5], x_0=5008, beta=4)
SHAPE_ONLY = {"c1": True, "c2": True}


def spectrum_of(values, unit=UNIT, sigma=None, **kwargs):
    if sigma is not None:
        kwargs["uncertainty"] = StdDevUncertainty(np.full(WAVE.shape, sigma))
    return Spectrum(flux=values * unit, spectral_axis=WAVE * u.AA, **kwargs)


def assert_is_truth(line, tolerance=1e-4):
    values = line(WAVE * u.AA).to_value(UNIT)
    assert_allclose(values, TRUTH(WAVE), atol=tolerance * TRUTH(5008))


def test_flux_centroid_and_width_match_sums():
    line = Shapelet1D.from_coefficients([9, 1, 2, -1, 0.5], x_0=3, beta=2)
    x, step = np.linspace(-30, 30, 601, retstep=True)
    mean = np.average(x, weights=line(x))
    width = np.sqrt(np.average((x - mean) ** 2, weights=line(x)))
    assert_allclose(
        [line.flux, line.centroid, line.width], [line(x).sum() * step, mean, width]
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_gauss_hermite_does_not_depend_on_the_basis(sign):
    x = np.linspace(-25, 25, 501)
    w = (x - 1) / 2
    h3_term = (2 * np.sqrt(2) * w**3 - 3 * np.sqrt(2) * w) / np.sqrt(6)
    h4_term = (4 * w**4 - 12 * w**2 + 3) / np.sqrt(24)
    profile = sign * np.exp(-(w**2) / 2) * (1 + 0.1 * h3_term - 0.06 * h4_term)
    start = Shapelet1D(24, x_0=0.3, beta=2.3, fixed={"x_0": True, "beta": True})
    line = fitting.LMLSQFitter()(start, x, profile)
    assert_allclose(line.gauss_hermite, (1, 2, 0.1, -0.06), atol=1e-6)
    assert (line.h3, line.h4) == line.gauss_hermite[2:]
    with pytest.raises(InputError, match="no line"):
        _ = start.h3


@pytest.mark.parametrize(
    "start",
    [
        Shapelet1D(4, x_0=5007, beta=3, c0=50, fixed=SHAPE_ONLY),
        Shapelet1D(
            4,
            x_0=500.7 * u.nm,
            beta=3 * u.AA,
            c0=50 * UNIT * u.AA**0.5,
            fixed=SHAPE_ONLY,
        ),
    ],
)
def test_fit_lines(start):
    values = TRUTH(WAVE)
    values[3] = 1e4
    spectrum = spectrum_of(values, sigma=0.5, mask=values > 1e3)
    line = fit_lines(spectrum, start, weights="unc")
    assert_is_truth(line)
    assert line.n_max == 4
    assert line.stds["c3"] > 0
    assert u.allclose(line.flux, TRUTH.flux * UNIT * u.AA, rtol=1e-5)
    assert u.allclose(line.centroid, TRUTH.centroid * u.AA, rtol=1e-8)
    assert_allclose([line.h3, line.h4], [-0.08, 0.05], atol=1e-5)


@pytest.mark.parametrize(
    "window",
    [20 * u.AA, (4985 * u.AA, 5030 * u.AA), SpectralRegion(4985 * u.AA, 5030 * u.AA)],
)
def test_windows(window):
    spectrum = spectrum_of(TRUTH(WAVE) + models.Gaussian1D(90, 5050, 2)(WAVE))
    start = Shapelet1D(4, x_0=5007 * u.AA, beta=3 * u.AA, c0=50, fixed=SHAPE_ONLY)
    assert_is_truth(fit_lines(spectrum, start, window=window))


@pytest.mark.parametrize("continuum", [models.Const1D(1), models.Polynomial1D(0)])
def test_with_a_continuum(continuum):
    start = Shapelet1D(4, x_0=5007, beta=3, c0=50, fixed=SHAPE_ONLY) + continuum
    fitted = fit_lines(spectrum_of(TRUTH(WAVE) + 7), start)
    assert_is_truth(fitted[0])
    assert u.allclose(fitted[1](5000 * u.AA), 7 * UNIT)


def test_frequency_axis_keeps_the_models_unit():
    axis = (WAVE * u.AA).to(u.Hz, u.spectral())
    spectrum = Spectrum(flux=TRUTH(WAVE) * UNIT, spectral_axis=axis)
    start = estimate_line_parameters(
        spectrum, Shapelet1D(4, x_0=1 * u.nm, fixed=SHAPE_ONLY)
    )
    line = fit_lines(spectrum, start)
    assert line.x_0.unit == u.nm
    assert_is_truth(line)


@pytest.mark.parametrize("scale", [1, -1, 1e-17, 1e20])
def test_estimates_are_already_a_fit(scale):
    neighbour = models.Gaussian1D(900, 5050, 2)(WAVE)
    spectrum = spectrum_of(scale * (TRUTH(WAVE) + neighbour), u.Unit(UNIT / abs(scale)))
    model = Shapelet1D(4).copy()
    line = estimate_line_parameters(
        spectrum, model, SpectralRegion(4980 * u.AA, 5035 * u.AA)
    )
    assert line is model
    line.coefficients = np.sign(scale) * line.coefficients
    assert_is_truth(line)


@pytest.mark.parametrize("c0", [0, 5e-16, 1])
@pytest.mark.parametrize("weights", [None, "unc"])
def test_fit_lines_is_never_silent_about_tiny_fluxes(c0, weights):
    spectrum = spectrum_of(1e-17 * TRUTH(WAVE), FLAM, sigma=1e-17)
    start = Shapelet1D(4, x_0=5007, beta=3, c0=c0, fixed=SHAPE_ONLY)
    with pytest.warns(ShapeletsWarning, match="scaled unit"):
        fit_lines(spectrum, start, weights=weights)


def test_both_cures_for_tiny_fluxes():
    spectrum = spectrum_of(1e-17 * TRUTH(WAVE), FLAM, sigma=1e-17)
    assert_is_truth(decompose_line(spectrum))
    start = Shapelet1D(4, x_0=5007, beta=3, c0=50, fixed=SHAPE_ONLY)
    assert_is_truth(fit_lines(spectrum.with_flux_unit(UNIT), start))


def test_decompose_line_skips_bad_samples():
    values, inverse_variance = TRUTH(WAVE), np.ones(WAVE.shape)
    values[[2, 4, 6]] = np.nan, 1e5, 2e5
    inverse_variance[4] = 0
    uncertainty = InverseVariance(inverse_variance)
    line = decompose_line(
        spectrum_of(values, uncertainty=uncertainty, mask=values == 2e5)
    )
    assert_is_truth(line)
    assert line.meta["dof"] == len(WAVE) - 3 - 5


def test_predicted_flux_error_against_monte_carlo():
    rng = np.random.default_rng(0)
    lines = [
        decompose_line(spectrum_of(rng.normal(TRUTH(WAVE), 0.5), sigma=0.5), n_max=4)
        for _ in range(60)
    ]
    gradient = np.array(
        [Shapelet1D.from_coefficients(c, beta=4).flux for c in np.eye(5)]
    )
    predicted = np.sqrt(gradient @ lines[0].cov_matrix.cov_matrix @ gradient)
    scatter = np.std([line.flux.value for line in lines], ddof=1)
    assert abs(scatter / predicted - 1) < 3 / np.sqrt(2 * 59)
    assert abs(np.mean([line.meta["chi2"] for line in lines]) - 115) < 3 * np.sqrt(
        230 / 60
    )


@pytest.mark.parametrize(
    "lsf",
    [1.5, models.Gaussian1D(3, 40, 1.5), Shapelet1D(4, beta=1.5, c0=2, c3=0.1, c4=0.2)],
)
def test_convolution_and_its_inverse(lsf):
    x = np.linspace(-50, 50, 401)
    kernel = lsf(x) if isinstance(lsf, Shapelet1D) else np.exp(-(x**2) / 4.5)
    observed = TRUTH.convolved(lsf)
    expected = np.convolve(TRUTH(5008 + x), kernel / kernel.sum(), "same")
    assert_allclose(observed(5008 + x), expected, atol=1e-10)
    assert_allclose(observed.deconvolved(lsf)(WAVE), TRUTH(WAVE), atol=1e-9)


def test_line_spread_inside_the_fit():
    spectrum = spectrum_of(TRUTH.convolved(2.5)(WAVE))
    assert_is_truth(decompose_line(spectrum, n_max=10, lsf=0.25 * u.nm))
    assert_is_truth(decompose_line(spectrum, n_max=10).deconvolved(2.5 * u.AA))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lsf": 9 * u.AA}, "no wider"),
        ({"lsf": np.ones(5)}, "lsf must be"),
        ({"lsf": Shapelet1D(1, beta=1 * u.AA)}, "positive area"),
        ({"region": (1 * u.AA, 2 * u.AA)}, "three or more"),
        ({"region": (5006, 5010)}, "pair of Quantities"),
        ({"region": (5006 * u.AA, 5010 * u.AA)}, "runs off the region"),
        ({"region": (5000 * u.AA, 5016 * u.AA), "n_max": 20}, "lower n_max"),
        ({"region": (5000 * u.AA, 5016 * u.AA), "lsf": 3 * u.AA}, "too narrow"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        decompose_line(spectrum_of(TRUTH(WAVE)), **options)


def test_high_orders_do_not_run_wild_outside_the_region():
    noisy = np.random.default_rng(1).normal(TRUTH(WAVE), 0.5)
    region = 4994 * u.AA, 5022 * u.AA
    line = decompose_line(spectrum_of(noisy, sigma=0.5), n_max=12, region=region)
    assert_allclose(line.flux.value, TRUTH.flux, rtol=0.03)


def test_order_is_chosen_for_a_double_line():
    double = models.Gaussian1D(50, 5005, 2) + models.Gaussian1D(30, 5011, 2)
    noisy = np.random.default_rng(2).normal(double(WAVE), 0.5)
    for sigma in (0.5, None):
        line = decompose_line(spectrum_of(noisy, sigma=sigma))
        assert 6 <= line.n_max < 20
        assert np.std(line(WAVE * u.AA).value - double(WAVE)) < 0.3


@pytest.mark.parametrize("route", ["decompose_line", "fit_lines"])
def test_sdss_oxygen_line(data_dir, route):
    """The reference is the survey's model spectrum: the line is too lopsided for z."""
    (path,) = (data_dir / "sdss_spectrum").glob("*.fits")
    data = fits.getdata(path, "COADD")
    wave = 10 ** data["loglam"].astype(float)
    distance = abs(wave - 5008.24 * (1 + fits.getdata(path, "SPECOBJ")["Z"][0]))
    inside, sides = distance < 20, (distance > 20) & (distance < 32)
    flux, survey = (
        (v - np.polyval(np.polyfit(wave[sides], v[sides], 1), wave))[inside]
        for v in (data["flux"], data["model"])
    )
    spectrum = Spectrum(
        flux=flux * UNIT,
        spectral_axis=wave[inside] * u.AA,
        uncertainty=InverseVariance(data["ivar"][inside]),
    )
    if route == "fit_lines":
        start = estimate_line_parameters(spectrum, Shapelet1D(8))
        start.x_0.fixed = start.beta.fixed = True
        line = fit_lines(spectrum, start, weights="unc")
    else:
        line = decompose_line(spectrum)
    center = np.average(wave[inside], weights=survey)
    assert abs(line.centroid.value / center - 1) * constants.c.to_value("km/s") < 30
    assert_allclose(line.flux.value, flux @ np.gradient(wave)[inside], rtol=0.03)

"""Lines that one Gaussian does not describe, with continua and in velocities."""

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.models import Gaussian1D, Lorentz1D
from astropy.nddata import StdDevUncertainty
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter1d
from specutils import SpectralRegion, Spectrum

from astropy_shapelets import InputError, Shapelet1D, ShapeletsWarning, decompose_line

WAVE, STEP = np.linspace(4900, 5100, 321, retstep=True)
KMS, LIGHT = u.km / u.s, 299792.458
HORNS = np.where(abs(WAVE - 4996) < 22, 4 + 5 * ((WAVE - 4996) / 22) ** 2, 0)


def gaussians(*parts):
    return sum(Gaussian1D(*part)(WAVE) for part in parts)


LINES = {
    "two peaks": gaussians((8, 4989, 2), (10, 5007, 2.5)),
    "three peaks": gaussians((3, 4984, 2), (10, 4999, 2), (6, 5019, 2)),
    "horns": gaussian_filter1d(HORNS, 2),
    "broad wings": gaussians((12, 5001, 1.2), (0.8, 4997, 20)),
    "faint wings": gaussians((12, 5001, 2), (0.2, 5001, 18)),
    "absorbed core": gaussians((5, 5000, 12), (-4, 5003, 1.5)),
    "absorption": -gaussians((5, 4995, 2), (4, 5009, 2)),
}


def observe(values, seed=0, sigma=0.1, errors=True, **options):
    noisy = values + sigma * np.random.default_rng(seed).normal(size=WAVE.shape)
    if errors:
        options["uncertainty"] = StdDevUncertainty(np.full(WAVE.shape, sigma))
    return Spectrum(flux=noisy * u.Jy, spectral_axis=WAVE * u.AA, **options)


def sums(values):
    mean = np.average(WAVE, weights=values)
    width = np.average((WAVE - mean) ** 2, weights=values) ** 0.5
    return np.array([values.sum() * STEP, mean, width])


def measured(line):
    names = "flux", "centroid", "width"
    return np.array(
        [[getattr(line, n + end).value for n in names] for end in ("", "_err")]
    )


@pytest.mark.parametrize("name", LINES)
@pytest.mark.parametrize("continuum", [None, 1])
def test_flux_centroid_and_width(name, continuum):
    level = 0 if continuum is None else 20 + (WAVE - 5000) / 50
    spectrum = observe(LINES[name] + level, errors=continuum is None)
    line = decompose_line(spectrum, continuum=continuum)
    (values, errors), truth = measured(line), sums(LINES[name])
    assert np.all(np.abs(values - truth) < 3.5 * errors)
    assert np.all(errors < 0.2 * np.abs(truth[[0, 2, 2]]))
    assert np.std(line(WAVE * u.AA).value - LINES[name]) < 0.08
    if continuum:
        assert_allclose(
            line.meta["continuum"](WAVE * u.AA).to_value(u.Jy), level, atol=0.06
        )


@pytest.mark.parametrize("values", [gaussians((3, 5000, 4)), LINES["broad wings"]])
def test_errors_match_the_scatter(values):
    found = np.array([measured(decompose_line(observe(values, n))) for n in range(16)])
    pulls = (found[:, 0] - sums(values)) / found[:, 1]
    assert_allclose(np.sqrt(np.mean(pulls**2, axis=0)), 1, atol=0.5)


def test_two_peaks_are_deconvolved():
    blurred = gaussian_filter1d(LINES["two peaks"], 3 / STEP)
    values, errors = measured(decompose_line(observe(blurred), lsf=3 * u.AA))
    assert np.all(np.abs(values - sums(LINES["two peaks"])) < 3.5 * errors)
    assert errors[2] < 0.1


# Older gwcs remarks on any spectral axis in km/s.
@pytest.mark.filterwarnings("ignore:Physical type may be ambiguous")
@pytest.mark.parametrize("unit", [u.AA, u.GHz, KMS])
@pytest.mark.parametrize(
    ("region", "lsf"),
    [
        ((-1500 * KMS, 1500 * KMS), 120 * KMS),
        (
            SpectralRegion(-1.5e6 * u.m / u.s, 1.5e6 * u.m / u.s),
            Gaussian1D(1, 0 * KMS, 120 * KMS),
        ),
        ((4975 * u.AA, 5025 * u.AA), 2.00138 * u.AA),
    ],
)
def test_velocities(unit, region, lsf):
    doppler = u.spectral() + u.doppler_optical(5000 * u.AA)
    spectrum = Spectrum(
        flux=gaussians((1, 5000, 3), (9, 5060, 3)) * u.Jy,
        spectral_axis=(WAVE * u.AA).to(unit, doppler),
        rest_value=5000 * u.AA,
        velocity_convention="optical",
    )
    line = decompose_line(spectrum, region=region, lsf=lsf)
    ends = (line.centroid + [0, 1] * line.width).to_value(u.AA, doppler)
    assert ends[0] == pytest.approx(5000, abs=0.01)
    assert np.ptp(ends) == pytest.approx(
        np.sqrt(9 - (5000 * 120 / LIGHT) ** 2), rel=2e-3
    )


def test_a_velocity_is_taken_where_the_line_is_observed():
    line = Shapelet1D(0, x_0=1 * u.um, beta=1 * u.nm, c0=1).convolved(
        LIGHT / 1000 * KMS
    )
    assert line.width.to_value(u.nm) == pytest.approx(2**0.5)
    with pytest.raises(InputError, match="no rest value"):
        decompose_line(observe(LINES["horns"]), region=(-900 * KMS, 900 * KMS))


def test_another_line_is_left_out_and_named():
    spectrum = observe(gaussians((10, 4950, 2), (6, 5050, 2)))
    with pytest.warns(ShapeletsWarning, match="other features, at 50[45]"):
        line = decompose_line(spectrum)
    assert line.flux.value == pytest.approx(20 * np.sqrt(2 * np.pi), rel=0.03)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (LINES["two peaks"], {"n_max": 1}, "unexplained"),
        (gaussians((10, 5000, 2)) + 0.5, {}, "beyond the region"),
        (gaussians((0.1, 5000, 3)), {}, "S/N"),
        (gaussians((5, 4945, 14), (5, 5055, 14)), {"continuum": 1}, "fills"),
    ],
)
def test_doubtful_fits_warn(values, options, message):
    with pytest.warns(ShapeletsWarning, match=message):
        decompose_line(observe(values), **options)


def test_a_lorentzian_keeps_the_flux_that_the_region_shows():
    values = Lorentz1D(10, 5000, 6)(WAVE)
    line = decompose_line(observe(values))
    assert line.flux.value == pytest.approx(values.sum() * STEP, rel=0.04)

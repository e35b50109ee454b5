import pickle

import asdf
import numpy as np
import pytest
from astropy import constants
from astropy import units as u
from astropy.cosmology import LambdaCDM, Planck18, w0waCDM
from astropy.modeling import fitting, models
from numpy.testing import assert_allclose
from scipy.integrate import quad

from astropy_shapelets import InputError, NFWLens, read_asdf

RADII = np.geomspace(0.1, 3, 12) * u.Mpc


@pytest.mark.parametrize(
    ("mass", "concentration", "z_lens", "z_source"),
    [(1e15, 4, 0.3, 1.0), (3e12, 9, 0.1, 0.4), (2e14, 1, 0.9, 3.0)],
)
def test_shear_and_convergence_match_galsim(
    make_cluster, mass, concentration, z_lens, z_source
):
    lens = make_cluster(mass, concentration, z_lens)
    scale = lens.halo.rs_arcsec
    radius = np.r_[np.geomspace(0.02, 30, 40), 0.9996, 1, 1.0004] * scale
    kappa, gamma = lens.lensing(0 * radius, radius, np.full(len(radius), z_source))
    halo = NFWLens(mass, concentration, z_source=z_source, **lens.options)
    radius = radius * u.arcsec
    assert_allclose(halo.convergence(radius), kappa, rtol=1e-4)
    assert_allclose(halo.shear(radius), gamma.real, rtol=1e-4)
    assert_allclose(halo(radius), gamma.real / (1 - kappa), rtol=1e-3)


@pytest.mark.parametrize("x", [1e-5, 0.9e-3, 1.1e-3, 0.5, 0.9996, 1, 1.0006, 40])
def test_surface_densities_are_integrals_of_the_density(x):
    halo = NFWLens(1e15, 5, z_lens=0.5, output="surface_density")
    scale = halo.r200 / 5
    height = halo.mass / (4 * np.pi * scale**2 * (np.log(6) - 5 / 6))

    def column(x):
        return 2 * quad(lambda t: (1 + x * np.cosh(t)) ** -2, 0, 40, epsabs=0)[0]

    inside = 2 * quad(lambda s: s * column(s * x), 0, 1, epsabs=0)[0]
    assert u.allclose(halo(x * scale), height * column(x), rtol=1e-6)
    excess = height * (inside - column(x))
    assert u.allclose(halo.excess_surface_density(x * scale), excess, rtol=1e-4)


@pytest.mark.parametrize(
    "cosmology", [Planck18, LambdaCDM(70, 0.3, 0.5), w0waCDM(65, 0.4, 0.8, -0.8, 0.2)]
)
def test_the_critical_density_is_that_of_astropys_distances(cosmology):
    halo = NFWLens(1e14, z_lens=0.4, z_source=2.0, cosmology=cosmology)
    near, far = cosmology.comoving_transverse_distance([0.4, 2.0])
    curved = np.sqrt(
        1 + cosmology.Ok0 * (u.Quantity([near, far]) / cosmology.hubble_distance) ** 2
    )
    between = far * curved[0] - near * curved[1]
    critical = constants.c**2 / (4 * np.pi * constants.G) * far / between / (near / 1.4)
    assert u.allclose(halo.surface_density(RADII) / halo.convergence(RADII), critical)


def test_a_distribution_averages_the_reduced_shear():
    z, weight = [0.1, 0.6, 2.0], [1, 2, 1]
    each = [NFWLens(1e15, z_lens=0.3, z_source=one)(RADII) for one in z]
    mixed = NFWLens(1e15, z_lens=0.3, z_source=(z, weight))(RADII)
    assert not each[0].value.any()
    assert_allclose(mixed, np.average(each, 0, weight))


def test_a_sample_of_redshifts_and_its_histogram_agree():
    z = np.random.default_rng(1).gamma(3, 0.3, 50_000)
    weight, edges = np.histogram(z, 300)
    sample, binned = (
        NFWLens(1e15, z_lens=0.3, z_source=source).shear(RADII)
        for source in [(z, np.ones(len(z))), (edges, weight)]
    )
    assert_allclose(sample, binned, rtol=5e-4)


def test_another_overdensity_has_that_mean_density():
    halo = NFWLens(1e15, 4, z_lens=0.3, z_source=1)
    mass = halo.overdensity_mass(500)
    x = 4 * np.cbrt((mass / halo.mass).value * 200 / 500)
    inside, whole = (quad(lambda x: x / (1 + x) ** 2, 0, end)[0] for end in (x, 4))
    assert mass.value == pytest.approx(1e15 * inside / whole)


def test_it_can_be_sent_to_another_process():
    halo = NFWLens(1e15, z_lens=0.3, z_source=1)
    assert pickle.loads(pickle.dumps(halo))(2 * u.arcmin) == halo(2 * u.arcmin)


def test_astropy_fits_it_in_any_unit():
    truth = NFWLens(7e14, 3, z_lens=0.3, z_source=1.0)
    radius = np.geomspace(1, 15, 10) * u.arcmin
    start = NFWLens(2e14 * u.Msun, z_lens=0.3, z_source=1.0)
    fitted = fitting.TRFLSQFitter()(start, radius, truth(radius))
    assert u.allclose(fitted.mass.quantity, 7e14 * u.Msun, rtol=1e-4)
    assert fitted.concentration.value == pytest.approx(3, rel=1e-4)
    assert_allclose(fitted(radius), truth(radius), rtol=1e-4)
    assert_allclose(fitted.reduced_shear(radius), truth(radius), rtol=1e-4)


def test_it_composes_and_the_sum_is_fitted():
    def model(mass, floor):
        halo = NFWLens(mass, z_lens=0.3, output="excess_surface_density")
        halo.concentration.fixed = True
        return halo + models.Const1D(floor * u.Msun / u.pc**2)

    fitted = fitting.TRFLSQFitter()(model(1e14, 1), RADII, model(5e14, 7)(RADII))
    assert u.allclose(fitted[0].mass.quantity, 5e14 * u.Msun, rtol=1e-4)
    assert fitted[1].amplitude.value == pytest.approx(7, rel=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"z_source": 1.2, "name": "A1", "fixed": {"concentration": True}},
        {"z_source": ([0.5, 1.5], [1, 3]), "cosmology": w0waCDM(65, 0.4, 0.8, -0.8)},
        {"output": "surface_density"},
    ],
)
def test_it_is_saved_in_asdf(tmp_path, options):
    halo = NFWLens(4e14, 3.5, z_lens=0.3, **options)
    asdf.AsdfFile({"halo": halo, "sum": halo + halo}).write_to(tmp_path / "halo.asdf")
    tree = read_asdf(tmp_path / "halo.asdf")
    read = tree["halo"]
    assert np.all(read(3 * u.arcmin) == halo(3 * u.arcmin))
    assert np.all(tree["sum"](RADII) == 2 * halo(RADII))
    assert read.cosmology == halo.cosmology
    assert (read.name, read.fixed, read.bounds) == (halo.name, halo.fixed, halo.bounds)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mass": -1}, "mass must be"),
        ({"mass": 3 * u.m}, "mass must be"),
        ({"concentration": 0}, "concentration must be"),
        ({"z_lens": 0}, "z_lens must be"),
        ({"z_source": None}, "needs z_source"),
        ({"z_source": (0.5, 1.0)}, "two equally long arrays"),
        ({"z_source": ([1, 2], [0, 0])}, "sum above zero"),
        ({"z_source": -1}, "from 0 to"),
        ({"cosmology": "Planck18"}, "one of astropy's"),
    ],
)
def test_bad_halos_are_named(options, message):
    with pytest.raises(InputError, match=message):
        NFWLens(**({"z_lens": 0.3, "z_source": 1.0} | options))

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import QTable
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter

from astropy_shapelets import InputError, aperture_mass, mass_map, shear_map


def middles(result):
    edges = result.x_edges, result.y_edges
    return np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges))


def blob(x, y, height=0.5, width=130):
    """Return the convergence and shear of a Gaussian lump."""
    z = x - 900 + 1j * (y - 1150)
    s = abs(z) ** 2 / (2 * width**2)
    kappa = height * np.exp(-s)
    return kappa, -(-height * np.expm1(-s) / s - kappa) * z / z.conjugate()


def test_iteration_recovers_a_strong_peak(make_table):
    table = make_table(lambda x, y: blob(x, y)[1] / (1 - blob(x, y)[0]), n=100_000)
    linear = mass_map(table, smoothing=30, reduced_shear=False, n_random=10)
    truth = gaussian_filter(blob(*middles(linear))[0], 2)
    exact = mass_map(table, smoothing=30, mean_kappa=truth.mean(), n_random=10)
    assert np.nanmax(linear.kappa_e) > 1.12 * truth.max()
    assert np.nanmax(exact.kappa_e) == pytest.approx(truth.max(), rel=0.02)
    assert np.nanstd(exact.kappa_b) < 0.005
    assert_array_equal(exact.significance, linear.significance)


def test_the_aperture_mass_is_the_filtered_convergence(make_table):
    table = make_table(lambda x, y: blob(x, y, 0.05)[1], n=60_000)
    result = aperture_mass(table, radius=400, filter="polynomial", n_random=10)
    x, y = middles(result)
    for row, column in [(57, 45), (50, 52)]:
        s = np.minimum(np.hypot(x - x[row, column], y - y[row, column]) / 400, 1) ** 2
        weight = 9 / np.pi * (1 - s) * (1 / 3 - s) / 20**2
        expected = np.sum(weight * blob(x, y, 0.05)[0])
        assert result.kappa_e[row, column] == pytest.approx(expected, abs=3e-4)
        assert abs(result.kappa_b[row, column]) < 3e-4 < 0.1 * expected


def test_the_response_follows_the_depth(make_table):
    table = make_table(lambda x, y: blob(x, y, 0.05)[1], n=60_000)
    even = mass_map(table, smoothing=50, n_random=10).kappa_e
    for name in ("e1", "e2", "r11", "r22"):
        table[name][table["x"] > 1500] *= 4
    uneven = mass_map(table, smoothing=50, n_random=10).kappa_e
    assert np.nanmax(uneven) == pytest.approx(np.nanmax(even), rel=0.02)


MAKERS = [
    lambda table, **more: mass_map(table, smoothing=100, **more),
    lambda table, **more: aperture_mass(table, radius=600, cell_size=50, **more),
]


@pytest.mark.parametrize("make", MAKERS)
def test_the_noise_is_that_of_turning_each_source(make_table, make):
    table = make_table(lambda x, y: 0j * x, n=2500, noise=0.25)
    table = table[np.hypot(table["x"] - 600, table["y"] - 600) > 350]
    e, rng = np.array(table["e1"] + 1j * table["e2"]), np.random.default_rng(1)
    first, maps = make(table, n_random=400), []
    for _ in range(60):
        turned = e * np.exp(2j * np.pi * rng.random(len(e)))
        table["e1"], table["e2"] = turned.real, turned.imag
        maps.append(make(table, n_random=10).kappa_e / first.noise)
    assert np.isnan(first.noise[12, 12])
    assert np.nanstd(maps) == pytest.approx(1, abs=0.04)
    highest = np.nanmax(maps, axis=(1, 2))
    assert np.median(highest) == pytest.approx(np.median(first.random_peaks), abs=0.25)


@pytest.mark.parametrize("make", MAKERS)
def test_the_highest_peak_is_the_cluster_in_any_frame(cluster, halo, wcs, make):
    peak = make(cluster, n_random=20).peaks()[0]
    place = peak["x"], peak["y"]
    if wcs is not None:
        place = wcs.world_to_pixel_values(peak["ra"].value, peak["dec"].value)
    assert_allclose(place, halo.centre, atol=55)
    assert peak["false_alarm"] == 1 / 21


def test_maps_are_written_with_their_wcs(cluster, wcs, tmp_path):
    result = mass_map(cluster, smoothing=150, n_random=20)
    result.write(tmp_path / "mass.fits")
    with fits.open(tmp_path / "mass.fits") as hdus:
        assert_array_equal(hdus["kappa_e"].data, result.kappa_e)
        assert_array_equal(hdus["significance"].data, result.significance)
        peak, frame = QTable.read(hdus["peaks"])[0], WCS(hdus["noise"].header)
    names = ("x", "y") if wcs is None else ("ra", "dec")
    cell = frame.world_to_pixel_values(
        *(u.Quantity(peak[name]).value for name in names)
    )
    row, column = np.unravel_index(
        np.nanargmax(result.significance), result.noise.shape
    )
    assert_allclose(cell, (column, row), atol=0.51)
    grid = shear_map(cluster)
    with pytest.raises(InputError, match="exists"):
        grid.write(tmp_path / "mass.fits")
    grid.write(tmp_path / "mass.fits", overwrite=True)
    assert_array_equal(fits.getdata(tmp_path / "mass.fits", "g2_err"), grid.g2_err)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (mass_map, {"smoothing": 50, "cell_size": 80}, "too coarse"),
        (mass_map, {"smoothing": None}, "positive size"),
        (mass_map, {"smoothing": 200, "mean_kappa": 1}, "below 1"),
        (aperture_mass, {"radius": 300, "filter": "box"}, "nfw or polynomial"),
        (aperture_mass, {"radius": 1e5, "cell_size": 100}, "wider than the field"),
    ],
)
def test_bad_input_is_named(make_table, halo, make, options, message):
    with pytest.raises(InputError, match=message):
        make(make_table(halo.shear, n=300), **options)

import galsim
import numpy as np
import pytest
from astropy import units as u
from numpy.testing import assert_allclose

from astropy_shapelets import InputError, kaiser_squires, mean_shear, shear_map


def cell_pixels(grid, wcs):
    """Return the image's pixel coordinates of the cells' centres."""
    if wcs is None:
        return np.meshgrid(
            *((e[1:] + e[:-1]) / 2 for e in (grid.x_edges, grid.y_edges))
        )
    iy, ix = np.indices(grid.g1.shape)
    return wcs.world_to_pixel(grid.wcs.pixel_to_world(ix, iy))


def test_a_cell_is_the_mean_shear_of_its_sources(make_table, halo):
    table = make_table(halo.shear, noise=0.2)
    grid = shear_map(table[table["y"] < 1200], cell_size=400, local_response=True)
    assert grid.g1.shape == (3, 5)
    inside = (grid.x_edges[3] <= table["x"]) & (table["x"] < grid.x_edges[4])
    inside &= (grid.y_edges[1] <= table["y"]) & (table["y"] < grid.y_edges[2])
    expected = mean_shear(table[inside])
    for name in ("g1", "g2", "g1_err", "g2_err", "n_sources"):
        assert getattr(grid, name)[1, 3] == pytest.approx(getattr(expected, name))


def test_the_fields_response_steadies_small_cells(make_table):
    table = make_table(lambda x, y: 0 * x + 0.1j, n=20000, noise=0.05)
    scatter = np.random.default_rng(1).normal(0, 4, len(table)) * (table["r11"] > 0)
    table["r11"] = table["r22"] = (
        table["r11"] + scatter - scatter.mean() * (scatter != 0)
    )
    assert np.isnan(shear_map(table, local_response=True).g2).mean() > 0.1
    grid = shear_map(table)
    assert grid.g2.mean() == pytest.approx(0.1, rel=0.02)
    assert np.std((grid.g2 - 0.1) / grid.g2_err) == pytest.approx(1, abs=0.15)


def test_sources_that_do_not_respond_give_no_map(make_table):
    table = make_table(lambda x, y: 0j * x, noise=0.2)
    table["r11"] = table["r22"] = np.resize([1.0, -0.99], len(table))
    assert np.isnan(shear_map(table).g1).all()


def test_default_cells_hold_every_source(cluster):
    grid = shear_map(cluster)
    assert grid.n_sources.sum() == np.count_nonzero(cluster["r11"])
    assert 30 < grid.n_sources.mean() < 60


def test_the_mass_lies_on_the_cluster_in_any_frame(cluster, halo, wcs):
    grid = shear_map(cluster, smoothing=100, cell_size=110)
    kappa_e, kappa_b = kaiser_squires(grid.g1, grid.g2)
    x, y = cell_pixels(grid, wcs)
    distance = np.hypot(x - halo.centre[0], y - halo.centre[1])
    assert distance.flat[kappa_e.argmax()] < 110
    inner = distance < 600
    assert kappa_b[inner].std() < 0.2 * kappa_e[inner].std()


def test_a_uniform_shear_stays_uniform_on_the_sky(make_table, wcs):
    table = make_table(lambda x, y: 0 * x + 0.03 + 0.04j, wcs, n=400)
    grid = shear_map(
        table, cell_size=500 if wcs is None else 500 * u.arcsec, local_response=True
    )
    g = (grid.g1 + 1j * grid.g2)[np.isfinite(grid.g1)]
    assert len(g) >= 12
    assert_allclose(g, g[0], atol=1e-5)
    assert abs(g[0]) == pytest.approx(0.05, rel=1e-4)


@pytest.mark.parametrize("cell_size", [30, 75, 400])
def test_a_smoothed_cell_is_the_gaussian_weighted_mean(make_table, halo, cell_size):
    table = make_table(halo.shear, noise=0.2)
    grid = shear_map(table, smoothing=150, cell_size=cell_size, local_response=True)
    x, y = cell_pixels(grid, None)
    for cell in [(0, 0), (len(x) // 2, len(x) // 3), (-1, 2)]:
        distance = np.hypot(table["x"] - x[cell], table["y"] - y[cell]) / 150
        near = table[distance < 4]
        for name in ("e1", "e2", "r11", "r22"):
            near[name] *= np.exp(-0.5 * distance[distance < 4] ** 2)
        expected = mean_shear(near)
        assert grid.g2[cell] == pytest.approx(expected.g2, abs=0.01 * expected.g2_err)
        assert grid.g2_err[cell] == pytest.approx(expected.g2_err, rel=0.01)
        assert grid.n_sources[cell] == pytest.approx(expected.n_sources, rel=0.07)


def test_smoothed_errors_match_the_scatter(make_table):
    pulls = []
    for seed in range(25):
        table = make_table(lambda x, y: 0j * x, noise=0.25, seed=seed)
        grid = shear_map(table, smoothing=150, cell_size=700)
        pulls += [grid.g1 / grid.g1_err, grid.g2 / grid.g2_err]
    assert np.std(pulls) == pytest.approx(1, abs=0.12)


def test_inversion_recovers_galsims_convergence():
    spectrum = galsim.PowerSpectrum(lambda k: np.exp(-((k / 0.05) ** 2)))
    g1, g2, kappa = spectrum.buildGrid(
        10, 65, rng=galsim.BaseDeviate(1), get_convergence=True
    )
    tolerance = 1e-6 * kappa.std()
    kappa_e, kappa_b = kaiser_squires(g1, g2, periodic=True)
    assert_allclose(kappa_e, kappa - kappa.mean(), atol=tolerance)
    assert_allclose(kappa_b, 0, atol=tolerance)
    assert_allclose(kaiser_squires(-g2, g1, periodic=True)[1], kappa_e, atol=tolerance)


def test_padded_inversion_of_a_cluster_with_a_hole(halo):
    x, y = np.meshgrid(np.arange(10.0, 2000, 20), np.arange(400.0, 2000, 20))
    g, kappa = halo.shear(x, y), halo.convergence(x, y)
    g[3, 4] = np.nan
    kappa_e, _ = kaiser_squires(g.real, g.imag)
    radius = np.hypot(x - halo.centre[0], y - halo.centre[1])
    inner, outer = (radius > 80) & (radius < 150), (radius > 400) & (radius < 500)
    assert kappa_e[inner].mean() - kappa_e[outer].mean() == pytest.approx(
        kappa[inner].mean() - kappa[outer].mean(), rel=0.03
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cell_size": 0.01}, "limit"),
        ({"cell_size": -3}, "positive"),
        ({"smoothing": 1 * u.arcmin}, "pixel axes"),
    ],
)
def test_bad_sizes_are_named(make_table, halo, options, message):
    with pytest.raises(InputError, match=message):
        shear_map(make_table(halo.shear, n=50), **options)


def test_bad_maps_and_tables_are_named(make_table, halo):
    with pytest.raises(InputError, match="one shape"):
        kaiser_squires(np.zeros((3, 4)), np.zeros((4, 3)))
    with pytest.raises(InputError, match="no source"):
        shear_map(make_table(halo.shear, n=50)[:0])

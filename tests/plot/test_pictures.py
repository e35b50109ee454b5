from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.models import Gaussian2D
from astropy.table import QTable
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from astropy_shapelets import (
    InputError,
    Shapelet2D,
    ShapeletsWarning,
    ShearMap,
    SimulatedPSF,
    kaiser_squires,
    measure_image,
    plot,
    simulate_field,
)


@pytest.fixture
def axes():
    return Figure().subplots(1, 4)


@pytest.fixture(scope="module")
def field():
    return simulate_field((512, 640), seed=1, star_density=12, wcs=True)


@pytest.fixture(scope="module")
def measurement(field):
    return measure_image(field.data, wcs=field.wcs)


@pytest.fixture
def grid():
    g1, g2 = np.array([[[0.1, -0.1, 0, np.nan]], [[0, 0, 0.1, np.nan]]])
    error = np.full((1, 4), 0.01)
    return ShearMap(g1, g2, error, error, error, np.arange(5.0), np.arange(2.0), None)


def shown(ax, number=0):
    return np.ma.filled(ax.images[number].get_array(), np.nan)


def sticks(ax):
    quiver = next(c for c in ax.collections if hasattr(c, "U"))
    return quiver.U + 1j * quiver.V


def words(figure):
    texts = [text.get_text() for ax in figure.axes for text in ax.texts]
    return " ".join(texts + [ax.get_title() for ax in figure.axes])


def test_n1_runs_along_x_in_the_basis_and_the_matrix(axes):
    plot.plot_basis(2, ax=axes[0])
    tile = shown(axes[0], 1)
    assert np.mean(axes[0].images[1].get_extent()[:2]) == 1
    assert_allclose(tile, -tile[:, ::-1], atol=1e-12)
    assert tile[24, 30] > 0
    plot.plot_coefficients(Shapelet2D(2, c2_0=5), ax=axes[1])
    assert shown(axes[1])[0, 2] == 5
    assert np.isnan(shown(axes[1])[2, 2])


def test_the_polar_basis_is_round_where_m_is_zero(axes):
    tile = shown(plot.plot_basis(2, polar=True, ax=axes[0]), 4)
    assert_allclose(tile, np.rot90(tile), atol=1e-12)


def test_residuals_are_in_sigmas_after_convolution(axes):
    model = Shapelet2D(0, x_0=12, y_0=10, beta=3, c0_0=50)
    psf = Shapelet2D(0, beta=4, c0_0=1 / (8 * np.sqrt(np.pi)))
    y, x = np.mgrid[:20, :25]
    data = Gaussian2D(model.flux / (50 * np.pi), 12, 10, 5, 5)(x, y) + 1
    plot.plot_fit(data, model, psf=psf, error=0.5, mask=x == 3, axes=axes[:3])
    assert_allclose(shown(axes[2]), np.where(x == 3, np.nan, 2), atol=1e-5)


def test_the_deconvolution_panels_share_a_scale(axes):
    model, image = Gaussian2D(7, 10, 10, 2, 2), np.ones((21, 21))
    plot.plot_deconvolution(model, SimulatedPSF().image(), image, 2 * image, axes=axes)
    assert [axes[i].images[0].norm.vmax for i in (0, 2, 3)] == [7, 7, 7]
    assert shown(axes[1]).argmax() == 10 * 21 + 10


def test_sticks_lie_along_the_stretch(axes, grid):
    drawn = sticks(plot.plot_shear_map(grid, ax=axes[0]))
    assert_allclose(np.degrees(np.angle(drawn)) % 180, [0, 90, 45])
    assert_allclose(abs(drawn), 0.1)


def test_mass_maps_show_e_then_b(axes, grid):
    plot.plot_mass_maps(grid, axes=axes[:2])
    for ax, kappa in zip(axes, kaiser_squires(grid.g1, grid.g2), strict=False):
        assert_allclose(shown(ax), np.where(np.isnan(grid.g1), np.nan, kappa))


def test_a_profile_skips_empty_annuli(axes):
    table = QTable(
        {"radius": [1, 2] * u.arcmin, "g_t": [np.nan, 0.1], "g_x": [np.nan, 0]}
    )
    table["g_t_err"] = table["g_x_err"] = [np.inf, 0.02]
    ax = plot.plot_shear_profile(table, ax=axes[0])
    assert_allclose(ax.containers[0][0].get_xydata(), [[2, 0.1]])
    assert "arcmin" in ax.get_xlabel()


def test_whiskers_give_the_psfs_ellipticity(axes):
    y, x = np.mgrid[-15:16, -15:16]
    image = Gaussian2D(1, 0, 0, 3, 2, np.radians(30))(x, y)
    drawn = sticks(plot.plot_psf_whiskers(image, ax=axes[0]))
    assert_allclose(drawn, 0.2 * np.exp(1j * np.radians(30)), atol=2e-3)


def test_the_whiskers_key_is_as_long_as_a_stick_of_its_shear(axes):
    y, x = np.mgrid[-15:16, -15:16]
    ax = plot.plot_psf_whiskers(Gaussian2D(1, 0, 0, 3, 2)(x, y), ax=axes[0])
    ax.figure.draw_without_rendering()
    label, key = ax.artists[0].get_child().get_children()
    quiver = ax.collections[0]
    stick = quiver.get_paths()[0].get_extents(quiver.get_transform())
    assert label.get_text() == "|g| = 0.2"
    assert key.get_window_extent().width == pytest.approx(stick.width, rel=0.02)


def test_star_pictures_show_the_stars_used(axes, measurement):
    stars = measurement.psf.stars[measurement.psf.stars["used"]]
    ax = plot.plot_stellar_locus(measurement.psf, ax=axes[0])
    used = next(c for c in ax.collections if c.get_label().startswith("used"))
    assert_allclose(used.get_offsets()[:, 1], stars["radius"])
    drawn = sticks(plot.plot_psf_residuals(measurement.psf, ax=axes[1]))
    assert_allclose((drawn**2 / abs(drawn)).real, stars["g1"] - stars["model_g1"])


def test_the_summary_states_the_result_and_every_warning(measurement, tmp_path):
    figure = plot.plot_summary(replace(measurement, warnings=("mind $the_{gap$",)))
    figure.savefig(tmp_path / "page.png", dpi=30)
    assert f"g1 = {measurement.shear.g1:+.4f}" in words(figure)
    assert "mind $the_{gap$" in words(figure)


def test_the_panels_of_the_summary_keep_apart(measurement):
    _heading, *panels = plot.plot_summary(measurement).axes
    assert len(panels) > 10
    # Captions are left out: they are wide, and reach under their own colour bars.
    boxes = [ax.get_tightbbox(bbox_extra_artists=ax.artists).padded(2) for ax in panels]
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


def test_the_summary_of_an_empty_image_with_a_supplied_psf(field, tmp_path):
    noise = np.random.default_rng(0).normal(size=(200, 200))
    with pytest.warns(ShapeletsWarning):
        empty = measure_image(noise, psf=field.psf_image())
    figure = plot.plot_summary(empty)
    figure.savefig(tmp_path / "page.png", dpi=30)
    assert "No shear measured" in words(figure)
    assert "Supplied PSF" in words(figure)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda axes: plot.plot_basis(99), "limit"),
        (lambda axes: plot.plot_coefficients(np.ones(4)), "square"),
        (lambda axes: plot.plot_fit(np.eye(3), np.eye(3), axes=axes), "3 axes"),
        (lambda axes: plot.plot_fit(np.eye(3), np.eye(4)), "must match"),
        (lambda axes: plot.plot_shear_map(QTable()), "shear_map"),
        (lambda axes: plot.plot_shear_profile(QTable()), "shear_profile"),
        (lambda axes: plot.plot_stellar_locus(np.eye(3)), "build_psf"),
    ],
)
def test_bad_requests_are_named(axes, draw, message):
    with pytest.raises(InputError, match=message):
        draw(axes)

import numpy as np
import pytest
from astropy import units as u
from numpy.testing import assert_allclose

from astropy_shapelets import InputError, ShapeletsWarning, decompose_stamps

Y, X = np.mgrid[:40, :44]
CENTER = np.array([[21.2, 19.1], [22.9, 20.4], [20.5, 18.8]])
BETA = np.array([2.0, 2.4, 2.2])
BASIS = {"n_max": 5, "beta": BETA, "center": CENTER}


@pytest.fixture(scope="module")
def truth(random_square):
    return np.array([random_square(5, seed) for seed in range(3)])


@pytest.fixture
def stamps(draw, truth):
    cases = zip(truth, CENTER, BETA, strict=True)
    return np.array(
        [draw(square, X - x, Y - y, beta) for square, (x, y), beta in cases]
    )


@pytest.mark.parametrize("method", ["least_squares", "overlap"])
def test_coefficients_come_back(stamps, truth, method):
    assert_allclose(decompose_stamps(stamps, **BASIS, method=method), truth, atol=1e-8)


@pytest.mark.parametrize("weighted", [False, True])
def test_least_squares_matches_lstsq_where_the_basis_is_cut_off(draw, weighted):
    rng = np.random.default_rng(1)
    noise = rng.normal(size=(1, *X.shape))
    error = rng.uniform(0.5, 2, X.shape) if weighted else np.ones(X.shape)
    n1, n2 = np.nonzero(sum(np.indices((5, 5))) <= 4)
    units = np.eye(25).reshape(5, 5, 5, 5)[n1, n2]
    design = np.array(
        [(draw(one, X - 6, Y - 30, 5.0) / error).ravel() for one in units]
    )
    expected = np.linalg.lstsq(design.T, (noise / error).ravel())[0]
    result = decompose_stamps(
        noise, n_max=4, beta=5, center=(6, 30), error=error if weighted else None
    )
    assert_allclose(result[0, n1, n2], expected, rtol=1e-8)


def test_pixel_integration(draw, truth):
    nodes, weights = np.polynomial.legendre.leggauss(6)
    image = sum(
        weights[i] * weights[j] / 4
        * draw(truth[0], X - 21 + nodes[i] / 2, Y - 19.4 + nodes[j] / 2, 1.4)
        for i, j in np.ndindex(6, 6)
    )  # fmt: skip
    basis = {"n_max": 5, "beta": 1.4, "center": (21, 19.4)}
    result = decompose_stamps([image], **basis, integrate_pixels=True)
    assert_allclose(result[0], truth[0], atol=1e-8)
    assert np.abs(decompose_stamps([image], **basis)[0] - truth[0]).max() > 0.1


@pytest.mark.parametrize("method", ["least_squares", "overlap"])
@pytest.mark.parametrize("form", ["nan", "mask", "masked array", "list", "error"])
def test_bad_pixels_are_left_out(stamps, truth, method, form):
    bad = np.zeros(stamps.shape, bool)
    bad[1, :, 22] = True
    stamps[bad] = np.nan if form == "nan" else 1e6
    options = {"mask": {"mask": bad}, "error": {"error": np.where(bad, np.inf, 1e-20)}}
    masked = np.ma.array(stamps, mask=bad)
    data = {"masked array": masked, "list": list(masked)}.get(form, stamps)
    before = stamps.copy()
    result = decompose_stamps(data, **BASIS, method=method, **options.get(form, {}))
    assert_allclose(result, truth, atol=1e-7)
    assert np.array_equal(stamps, before, equal_nan=True)


def test_units_types_and_chunks(stamps, truth):
    many = np.tile(stamps, (150, 1, 1)).astype(">f4") * u.Jy
    result = decompose_stamps(
        many, n_max=5, beta=np.tile(BETA, 150) * u.pix, center=np.tile(CENTER, (150, 1))
    )
    assert_allclose(result.to_value(u.Jy), np.tile(truth, (150, 1, 1)), atol=1e-5)
    assert decompose_stamps(stamps[:0], n_max=2, beta=2).shape == (0, 3, 3)


@pytest.mark.parametrize("method", ["least_squares", "overlap"])
def test_one_bad_stamp_does_not_stop_the_rest(stamps, truth, method):
    stamps[0] = np.nan
    center = CENTER * [[1], [np.nan], [1]]
    with pytest.warns(ShapeletsWarning, match="2 of 3 stamps"):
        result = decompose_stamps(
            stamps, n_max=5, beta=BETA, center=center, method=method
        )
    assert np.isnan(result[:2]).all()
    assert_allclose(result[2], truth[2], atol=1e-8)


def test_an_unresolved_basis_is_not_fitted(stamps):
    with pytest.warns(ShapeletsWarning, match="lower n_max"):
        assert np.isnan(decompose_stamps(stamps, n_max=10, beta=0.3)).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n_max": 41}, "limit of 40"),
        ({"beta": -1}, "positive"),
        ({"beta": [1, 2]}, "beta has shape"),
        ({"beta": 2 * u.arcsec}, "pixels"),
        ({"mask": np.zeros((3, 3))}, "mask has shape"),
        ({"error": 0}, "positive"),
        ({"method": "fast"}, "method must be"),
        ({"method": "overlap", "integrate_pixels": True}, "least_squares"),
    ],
)
def test_bad_input(stamps, change, message):
    with pytest.raises(InputError, match=message):
        decompose_stamps(stamps, **BASIS | change)

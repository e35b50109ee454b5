from types import SimpleNamespace

import galsim
import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.wcs import WCS
from numpy.testing import assert_allclose
from photutils.psf import ImagePSF
from photutils.segmentation import SourceCatalog, detect_sources
from scipy.ndimage import gaussian_filter

from astropy_shapelets import (
    DecompositionFlag,
    InputError,
    Shapelet2D,
    catalog_model_image,
    catalog_residual_image,
    decompose_catalog,
)

NOISE = 0.05
SEEING = galsim.Gaussian(sigma=1.4).shear(g1=0.05)
PSF = SEEING.drawImage(nx=25, ny=25, scale=1).array
TRUTH = Table(
    rows=[
        (25.3, 20.1, 200, 2.5, 0.0, 0.0),
        (70.6, 30.4, 150, 2.0, 0.3, -0.2),
        (30.2, 60.7, 100, 1.8, 0.0, 0.2),
        (48.0, 62.5, 400, 1.8, 0.0, 0.0),
    ],
    names=["x", "y", "flux", "sigma", "e1", "e2"],
)


@pytest.fixture(scope="module")
def field():
    image = galsim.ImageD(100, 84, xmin=0, ymin=0, scale=1)
    for x, y, flux, sigma, e1, e2 in TRUTH:
        galaxy = galsim.Gaussian(sigma=sigma, flux=flux).shear(e1=e1, e2=e2)
        galsim.Convolve(galaxy, SEEING).drawImage(
            image, center=(x, y), add_to_image=True
        )
    data = image.array + np.random.default_rng(0).normal(0, NOISE, image.array.shape)
    catalog = SourceCatalog(data, detect_sources(gaussian_filter(data, 1), NOISE, 10))
    catalog = catalog[np.argsort(catalog.centroid[:, 1])]
    table = decompose_catalog(data * u.Jy, catalog, error=NOISE * u.Jy, psf=PSF)
    return SimpleNamespace(data=data, clean=image.array, catalog=catalog, table=table)


def test_columns_match_the_truth(field):
    table = field.table
    assert np.array_equal(table["label"], field.catalog.labels)
    assert_allclose(table["flux"].to_value(u.Jy), TRUTH["flux"], rtol=0.03)
    assert_allclose(table["x_centroid"], TRUTH["x"], atol=0.06)
    assert_allclose(table["y_centroid"], TRUTH["y"], atol=0.06)
    e = np.hypot(TRUTH["e1"], TRUTH["e2"])
    size = TRUTH["sigma"] * np.sqrt(2 / np.sqrt(1 - e**2))
    assert_allclose(table["size"], size, rtol=0.06)
    for name in ("e1", "e2"):
        assert_allclose(table[name], TRUTH[name], atol=0.05)
    assert_allclose(table["ellipticity"], 1 - np.sqrt((1 - e) / (1 + e)), atol=0.05)
    assert_allclose(table["reduced_chi2"], 1, atol=0.08)
    assert not np.any(table["flags"])


def test_a_row_makes_a_model(field):
    row = field.table[1]
    place = {name: row[name] for name in ("x_0", "y_0", "beta")}
    assert u.allclose(
        Shapelet2D.from_coefficients(row["coefficients"], **place).flux, row["flux"]
    )


def test_concentration_and_asymmetry_match_a_fine_image(draw):
    square = np.zeros((5, 5))
    square[[0, 4, 0, 2, 3, 1], [0, 0, 4, 2, 0, 0]] = 10, 1, 1, 0.8, 1, -np.sqrt(1.5)
    y, x = np.mgrid[-24:25, -24:25]
    row = decompose_catalog(
        draw(square, x, y, 3), [(24, 24)], n_max=4, beta=3, error=1e-3
    )[0]
    y, x = np.mgrid[-20:20:801j, -20:20:801j]
    fine = draw(square, x, y, 3)
    order = np.argsort(np.hypot(x, y), axis=None)
    growth = np.maximum.accumulate(np.cumsum(fine.ravel()[order])) / fine.sum()
    r20, r80 = np.interp([0.2, 0.8], growth, np.hypot(x, y).ravel()[order])
    assert row["concentration"] == pytest.approx(5 * np.log10(r80 / r20), abs=0.01)
    expected = np.abs(fine - fine[::-1, ::-1]).sum() / np.abs(fine).sum()
    assert row["asymmetry"] == pytest.approx(expected, rel=0.01)


def test_errors_match_the_scatter():
    y, x = np.mgrid[:300, :300]
    data = np.exp(-((x % 25 - 12) ** 2 + (y % 25 - 12) ** 2) / 8.0)
    data += np.random.default_rng(0).normal(0, 0.02, data.shape)
    places = np.mgrid[12:300:25, 12:300:25].reshape(2, -1).T
    table = decompose_catalog(data, places, n_max=2, beta=2, error=0.02)
    table["x_centroid"] -= table["x"]
    for name in ("flux", "x_centroid", "size", "e1", "e2"):
        assert np.std(table[name]) / np.mean(table[f"{name}_err"]) == pytest.approx(
            1, 0.2
        )
    scatter = np.std(table["coefficients"][:, 1, 1])
    assert scatter == pytest.approx(np.mean(table["coefficients_err"][:, 1, 1]), 0.2)


@pytest.mark.parametrize("form", ["scalar", "slice", "table", "detected"])
def test_neighbours_are_masked_even_if_not_listed(field, form):
    catalog = {
        "scalar": field.catalog[2],
        "slice": field.catalog[2:3],
        "table": TRUTH[2:3],
    }
    table = decompose_catalog(
        field.data, catalog.get(form), n_max=6, beta=3.2, error=NOISE
    )
    row = table[np.argmin(np.hypot(table["x"] - 30, table["y"] - 60))]
    assert row["flux"] == pytest.approx(100, abs=5)
    assert row["reduced_chi2"] < 1.15


def test_close_pairs_in_a_plain_table_are_split():
    y, x = np.mgrid[:40, :50]
    data = sum(np.exp(-((x - x_0) ** 2 + (y - 20) ** 2) / 8.0) for x_0 in (20, 31))
    table = decompose_catalog(data, [(20, 20), (31, 20)], n_max=2, error=0.01)
    assert_allclose(table["flux"], 8 * np.pi, rtol=0.03)
    assert np.all(table["flags"] & DecompositionFlag.BLENDED)


def test_bad_sources_are_flagged_and_the_rest_measured(field):
    mask = np.zeros(field.data.shape, bool)
    mask[10:50, 55:90] = mask[:, 26] = True
    places = [(np.nan, 3), (500, 3), (70.6, 30.4), (25.3, 20.1), (48, 62.5), (88, 58)]
    table = decompose_catalog(field.data[:67], places, mask=mask[:67])
    flag = DecompositionFlag
    expected = [flag.BAD_POSITION] * 2 + [
        flag.NO_DATA,
        flag.MASKED,
        flag.EDGE,
        flag.LOW_SNR,
    ]
    assert np.all(table["flags"] & expected)
    assert np.isnan(table["flux"][:3]).all()
    assert_allclose(table["flux"][3:5], [200, 400], rtol=0.05)
    assert np.isfinite(catalog_model_image(table, (67, 100))).all()
    table = decompose_catalog(field.data, TRUTH, n_max=12, beta=0.3, psf=PSF)
    assert np.all(table["flags"] & flag.UNDETERMINED)
    table = decompose_catalog(field.data, TRUTH[3:], n_max=0, beta=0.8, error=NOISE)
    assert table["flags"][0] & flag.POOR_FIT
    assert (
        decompose_catalog(-field.clean, TRUTH[:1], n_max=2)["flags"] & flag.BAD_MOMENTS
    )


def test_no_sources_and_sky_positions(field):
    empty = decompose_catalog(field.data, TRUTH[:0])
    assert (len(empty), empty.colnames) == (0, field.table.colnames)
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [-1e-4, 1e-4]
    ra, dec = wcs.pixel_to_world_values(TRUTH["x"], TRUTH["y"])
    table = decompose_catalog(field.data, {"ra": ra, "dec": dec}, n_max=2, wcs=wcs)
    assert_allclose(table["x_centroid"], TRUTH["x"], atol=0.1)
    assert_allclose(table["dec"].to_value(u.deg), dec)


@pytest.mark.parametrize("suffix", ["fits", "ecsv"])
def test_model_and_residual_images(field, tmp_path, suffix):
    field.table.write(tmp_path / f"table.{suffix}")
    table = QTable.read(tmp_path / f"table.{suffix}")
    model = catalog_model_image(table, field.data.shape, psf=PSF)
    assert_allclose(model.to_value(u.Jy), field.clean, atol=2 * NOISE)
    residual = catalog_residual_image(1000 * field.data * u.mJy, table, psf=PSF)
    assert residual.to_value(u.Jy).std() == pytest.approx(NOISE, rel=0.03)
    sharp = catalog_model_image(table, field.data.shape, deconvolved=True)
    assert u.allclose(sharp.sum(), table["flux"].sum())
    assert sharp.max() > 1.4 * model.max()
    with pytest.raises(InputError, match="pass the psf"):
        catalog_residual_image(field.data, table)


def test_a_psf_is_not_applied_twice(field):
    table = decompose_catalog(field.data, TRUTH[:1], n_max=2)
    with pytest.raises(InputError, match="without a PSF"):
        catalog_model_image(table, field.data.shape, psf=PSF)
    with pytest.raises(InputError, match="empty"):
        decompose_catalog(field.data, TRUTH, psf=np.zeros((5, 5)))


@pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")
def test_hubble_deep_field(data_dir):
    """The brighter galaxies, but for the two largest, which take most of the time."""
    folder = data_dir / "hdfn_idl_shapelets"
    image = fits.getdata(folder / "example.fits").astype(float)
    error = fits.getdata(folder / "example_weight.fits").astype(float) ** -0.5
    segments = detect_sources(gaussian_filter(image - np.median(image), 1.5), 2e-5, 10)
    sky = ~segments.make_source_mask(size=11)
    image -= np.median(image[sky])
    error *= np.std((image / error)[sky])
    catalog = SourceCatalog(image, segments)
    catalog = catalog[np.argsort(-catalog.segment_flux)[2:17]]
    psf = ImagePSF(fits.getdata(folder / "TinyTim_PSF.fits"), oversampling=4)
    table = decompose_catalog(
        image, catalog, error=error, psf=psf, integrate_pixels=True
    )
    assert 0.9 < np.median(table["reduced_chi2"]) < 1.3

    rows = np.loadtxt(folder / "example_deconv.shape", usecols=range(6))
    about, values = rows[::3], rows[1::3]
    # The file holds c0_0, then the other coefficients as multiples of it.
    idl = 2 * np.sqrt(np.pi) * about[:, 2] * values[:, 0]
    idl *= 1 + (values[:, 3] + values[:, 5]) / np.sqrt(2)
    distance = np.hypot(*(about[:, None, :2] - 0.5 - np.c_[table["x"], table["y"]]).T)
    matched = (distance.min(1) < 3) & (about[distance.argmin(1), 5] == 2)
    assert matched.sum() >= 10
    ratio = (table["flux"] / idl[distance.argmin(1)])[matched]
    assert np.median(ratio) == pytest.approx(1, abs=0.25)
    assert np.median(table["flux"] / catalog.kron_flux) == pytest.approx(1, abs=0.1)

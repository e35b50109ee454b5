import asdf
import galsim
import galsim.des
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from photutils.psf import GriddedPSFModel

from astropy_shapelets import (
    InputError,
    ShapeletPSF,
    ShapeletsWarning,
    VaryingShapeletPSF,
    read_image,
    read_psf,
)
from astropy_shapelets.models.kernel.adapter import as_kernel

K = 0.3 * np.arange(-5, 6)
Y, X = np.mgrid[-20:21, -20:21]
OPTICS = galsim.Gaussian(sigma=1.4).shear(g1=0.1, g2=-0.06)
SEEN = galsim.Convolve(OPTICS, galsim.Pixel(1))


def sample(profile, size, rate=1, offset=(0, 0), method="no_pixel"):
    options = {"nx": size, "ny": size, "scale": 1 / rate, "method": method}
    return profile.drawImage(offset=offset, dtype=float, **options).array


def save(path, data, **cards):
    fits.writeto(path, data, fits.Header(list(cards.items())))
    return path


def assert_is_seen(psf):
    true = SEEN.drawKImage(nx=11, ny=11, scale=0.3).array
    assert_allclose(as_kernel(psf).transfer().at(K, K, 0, 0)[0], true, atol=1e-4)


def moments(image):
    found = galsim.Image(np.array(image)).FindAdaptiveMom()
    shape = found.observed_shape
    return np.array([found.moments_sigma, shape.g1, shape.g2])


def tangent_wcs(arcsec):
    wcs = WCS()
    wcs.wcs.ctype, wcs.wcs.cdelt = (
        ["RA---TAN", "DEC--TAN"],
        [-arcsec / 3600, arcsec / 3600],
    )
    return wcs


@pytest.mark.parametrize(
    ("size", "rate", "offset"),
    [
        (25, 1, (0, 0)),
        (24, 1, (0, 0)),
        (25, 1, (2.3, -1.6)),
        (96, 4, (1, 0)),
        (61, 2.5, (0, 0)),
    ],
)
def test_images(tmp_path, size, rate, offset):
    path = save(tmp_path / "psf.fits.gz", 1e4 * sample(SEEN, size, rate, offset)[None])
    assert_is_seen(read_psf(path, oversampling=rate))


def test_an_image_is_not_altered(tmp_path):
    image = np.random.default_rng(0).integers(0, 60000, (9, 12)).astype(np.uint16)
    assert_allclose(read_psf(save(tmp_path / "a.fits", image)), image / image.sum())


def test_sampling_from_the_header(tmp_path):
    fine = sample(SEEN, 75, 3)
    assert_is_seen(read_psf(save(tmp_path / "a.fits", fine, OVERSAMP=3)))
    path = save(tmp_path / "b.fits", fine, PIXSCALE=0.1)
    assert_is_seen(read_psf(path, wcs=tangent_wcs(0.3)))
    path = save(tmp_path / "c.fits", sample(SEEN, 25), PIXSCALE=0.27)
    assert_is_seen(read_psf(path, wcs=tangent_wcs(0.263)))


def test_adding_the_pixel(tmp_path):
    path = save(tmp_path / "points.fits", sample(OPTICS, 50, 2))
    assert_is_seen(read_psf(path, oversampling=2, add_pixel=True))
    binned = sample(OPTICS, 50, 2, method="auto")
    path = save(tmp_path / "stpsf.fits", binned, OVERSAMP=2, EXTNAME="OVERSAMP")
    assert_is_seen(read_psf(path))


def test_resampling_stays_within_the_widest_psf(tmp_path, monkeypatch):
    monkeypatch.setattr("astropy_shapelets.io.psf.images.MAX_WIDTH", 128)
    coarse = sample(SEEN.dilate(4), 120, 0.25)
    psf = read_psf(save(tmp_path / "a.fits", coarse), oversampling=0.25)
    assert max(psf.shape) <= 128
    assert_allclose(moments(psf), moments(sample(SEEN.dilate(4), 99)), atol=2e-3)
    with pytest.raises(InputError, match="light beyond its middle"):
        read_psf(save(tmp_path / "b.fits", np.ones((120, 120))), oversampling=0.25)


def test_choosing_among_images(tmp_path):
    path = tmp_path / "two.fits"
    images = [fits.ImageHDU(np.ones((5, 5))), fits.ImageHDU(sample(SEEN, 25))]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto(path)
    for psf in (read_psf(path, hdu=2), read_psf(path, chip=1), read_psf(f"{path}[2]")):
        assert_is_seen(psf)
    with pytest.raises(InputError, match="name the HDU"):
        read_psf(path)
    with pytest.raises(InputError, match="none for chip 2"):
        read_psf(path, chip=2)


def write_psfex(path, names=("X_IMAGE", "Y_IMAGE")):
    """Write a model whose six planes all differ, as PSFEx would."""
    base = sample(SEEN, 41, 2)
    shears = np.random.default_rng(1).uniform(-0.1, 0.1, (5, 2))
    planes = [sample(SEEN.shear(g1=a, g2=b), 41, 2) - 0.9 * base for a, b in shears]
    hdu = fits.BinTableHDU(Table({"PSF_MASK": np.float32([[base, *planes]])}))
    hdu.header.update(POLNAXIS=2, POLNGRP=1, POLDEG1=2, PSF_SAMP=0.5, PSFNAXIS=3)
    hdu.header.update(PSFAXIS1=41, PSFAXIS2=41, PSFAXIS3=6, POLGRP1=1, POLGRP2=1)
    hdu.header.update(POLNAME1=names[0], POLZERO1=20.0, POLSCAL1=30.0)
    hdu.header.update(POLNAME2=names[1], POLZERO2=45.0, POLSCAL2=70.0)
    hdu.writeto(path)
    return path


def test_psfex_matches_galsim(tmp_path):
    path = write_psfex(tmp_path / "model.psf")
    ours, theirs = read_psf(path), galsim.des.DES_PSFEx(str(path))
    swapped = read_psf(write_psfex(tmp_path / "swap.psf", ("YWIN_IMAGE", "XWIN_IMAGE")))
    for x, y in [(6, 12), (30, 70)]:
        profile = theirs.getPSF(galsim.PositionD(x + 1, y + 1))
        true = profile.drawKImage(nx=11, ny=11, scale=0.3).array / profile.flux
        assert_allclose(ours.at(x, y).fourier(K, K), true, atol=2e-4)
        assert_allclose(swapped.at(y, x).fourier(K, K), true, atol=2e-4)


def test_asdf(tmp_path):
    constant = ShapeletPSF.from_image(sample(SEEN, 41))
    x, y = np.reshape(np.mgrid[:3, :3] * 100.0, (2, -1))
    stamps = [sample(SEEN.dilate(1 + place / 2000), 41) for place in x]
    varying = VaryingShapeletPSF.from_stamps(np.array(stamps), x, y, degree=1)
    path = tmp_path / "result.asdf"
    asdf.AsdfFile({"psf": [constant, None, varying]}).write_to(path)
    assert_array_equal(read_psf(path, chip=2)(X, Y), varying(X, Y))
    with pytest.raises(InputError, match="not measured"):
        read_psf(path, chip=1)
    asdf.AsdfFile({"mine": constant, "other": 3}).write_to(path)
    assert_array_equal(read_psf(path)(X, Y), constant(X, Y))
    asdf.AsdfFile({"other": 3}).write_to(path)
    with pytest.raises(InputError, match="no PSF"):
        read_psf(path)


def cut_short(path):
    path.write_bytes(save(path, np.ones((50, 50))).read_bytes()[:4000])


@pytest.mark.parametrize(
    ("write", "options", "message"),
    [
        (lambda path: None, {}, "does not exist"),
        (lambda path: path.write_text("no PSF here"), {}, "not a FITS or ASDF"),
        (cut_short, {}, "truncated"),
        (lambda path: save(path, np.zeros((9, 9))), {}, "empty"),
        (lambda path: save(path, np.full((9, 9), np.nan)), {}, "NaN"),
        (lambda path: save(path, np.ones((3, 9, 9))), {}, "2-D"),
        (
            lambda path: save(path, np.ones((9, 9))),
            {"oversampling": -1},
            "oversampling",
        ),
        (lambda path: fits.PrimaryHDU().writeto(path), {}, "no PSF"),
        (write_psfex, {"oversampling": 2}, "own sampling"),
        (lambda path: write_psfex(path, ("X_IMAGE", "MAG_AUTO")), {}, "MAG_AUTO"),
    ],
)
def test_bad_files(tmp_path, write, options, message):
    write(tmp_path / "psf.fits")
    with pytest.raises(InputError, match=message):
        read_psf(tmp_path / "psf.fits", **options)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("psfcat.psf", (1.798, 0.0168, -0.1259)),
        ("fitpsf.fits", (1.811, 0.0153, -0.1287)),
    ],
)
@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_des_models(data_dir, name, expected):
    stem = data_dir / "des_psfex_shapelet/DECam_00154912_12"
    psf = read_psf(f"{stem}_{name}", wcs=WCS(fits.getheader(f"{stem}_header.fits")))
    found = moments(psf.at(1194.641, 1275.634)(X, Y))
    assert found[0] == pytest.approx(expected[0], rel=0.005)
    assert_allclose(found[1:], expected[1:], atol=0.003)


def test_psfex_in_columns(data_dir):
    path = next(data_dir.glob("decam_cutout/*psfex.fits"))
    row = fits.getdata(path)[0]
    u, v = ((101 - row[f"polzero{i}"]) / row[f"polscal{i}"] for i in (1, 2))
    image = np.tensordot([1, u, u * u, v, u * v, v * v], row["psf_mask"], 1)
    smooth = galsim.InterpolatedImage(galsim.Image(image, scale=1), "lanczos3")
    expected = moments(sample(smooth, 121, 3)) / [3, 1, 1]
    assert_allclose(moments(read_psf(path).at(100, 100)(X, Y)), expected, atol=1e-3)


def test_constant_psfex(data_dir):
    psf = read_psf(data_dir / "ntt_emmi_field/default.psf")
    assert isinstance(psf, ShapeletPSF)
    assert 2.355 * moments(psf(X / 2, Y / 2))[0] / 2 == pytest.approx(2.3, abs=0.1)


def test_sdss_psfield(data_dir):
    path = data_dir / "sdss_frame/psField-000094-1-0012.fit"
    with pytest.raises(InputError, match="each band"):
        read_psf(path)
    psf = read_psf(path, hdu=3)
    rows = fits.getdata(data_dir / "sdss_frame/photoObj-000094-1-0012.fits")
    for row in rows[rows["M_RR_CC_PSF"][:, 2] > 0][::100]:
        sigma, g1, g2 = moments(psf.at(row["COLC"][2], row["ROWC"][2])(X, Y))
        assert 2 * sigma**2 == pytest.approx(row["M_RR_CC_PSF"][2], rel=0.02)
        assert_allclose(
            [2 * g1, 2 * g2], [row["M_E1_PSF"][2], row["M_E2_PSF"][2]], atol=0.01
        )


def test_stsci_grid(data_dir):
    grid = read_psf(data_dir / "hst_wfc3ir_epsf/PSFSTD_WFC3IR_F160W.fits")
    assert isinstance(grid, GriddedPSFModel)
    arguments = X + 506, Y + 506, 1, 506.3, 506.1
    image = grid.evaluate(*arguments)
    ours = VaryingShapeletPSF.from_gridded_psf(grid).evaluate(*arguments)
    # The model keeps the grid's zero point, which is for a small aperture.
    assert_allclose(ours, image, atol=0.02 * ours.max())


def test_tiny_tim_with_its_broken_card(data_dir):
    path = data_dir / "hdfn_idl_shapelets/TinyTim_PSF.fits"
    with pytest.raises(InputError, match="oversampling"):
        read_psf(path)
    with pytest.warns(ShapeletsWarning, match="charge diffusion"):
        psf = read_psf(path, wcs=read_image(path.with_name("example.fits")).wcs)
    bare = read_psf(path, oversampling=4, add_pixel=False)
    pixel = np.sinc(K / (2 * np.pi)) / np.sinc(K / (8 * np.pi))
    found, optics = (
        np.abs(as_kernel(p).transfer().at(K, K, 0, 0)) for p in (psf, bare)
    )
    assert_allclose(found, optics * np.outer(pixel, pixel), atol=3e-3)


@pytest.mark.parametrize(
    ("pattern", "hdu"), [("jwst*/*WebbPSF.fits", 0), ("cosmos*/*PSF_images*", 7)]
)
def test_plain_real_images(data_dir, pattern, hdu):
    path = next(data_dir.glob(pattern))
    image = fits.getdata(path, hdu).astype(float)
    assert_allclose(read_psf(path, hdu=hdu), image / image.sum())

"""What planes and pixels mean in the files of each observatory."""

import io

import asdf
import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import ICRS
from astropy.io import fits
from astropy.modeling import models
from numpy.testing import assert_allclose, assert_array_equal

from astropy_shapelets import InputError, ShapeletsWarning, read_image
from astropy_shapelets.imaging.wcs import sky_position
from astropy_shapelets.io.images.header import read_band, read_zero_point

IMAGE = np.random.default_rng(1).normal(0, 30, (20, 25)).astype("f4")
SIGMA = 1 + abs(IMAGE) / 50
BAD, SOURCES = IMAGE < -50, IMAGE > 20


def header(cards):
    return fits.Header(
        [
            (f"HIERARCH {k}" if len(k) > 8 else k, *np.array(v, object, ndmin=1))
            for k, v in cards.items()
        ]
    )


def extension(data, name=None, **cards):
    return fits.ImageHDU(data, header(cards), name=name)


@pytest.mark.parametrize("container", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize(
    ("keyword", "words", "power", "extra"),
    [
        ("EXTTYPE", ("IMAGE", "MASK", "VARIANCE"), 2, {}),
        ("DES_EXT", ("IMAGE", "MASK", "WEIGHT"), -2, {}),
        ("HDUCLAS2", ("DATA", "QUALITY", "ERROR"), 2, {"HDUCLAS3": "MSE"}),
        ("HDUCLAS2", ("DATA", "QUALITY", "ERROR"), 1, {"HDUCLAS3": "RMSE"}),
    ],
)
def test_planes_that_are_not_named_by_extname(
    save, container, keyword, words, power, extra
):
    exact = {"compression_type": "GZIP_2", "quantize_level": 0}
    options = exact if container is fits.CompImageHDU else {}
    planes = IMAGE, BAD.astype("i4"), SIGMA**power
    hdus = [
        container(plane, header({keyword: word} | extra), **options)
        for plane, word in zip(planes, words, strict=True)
    ]
    image = read_image(save(*hdus))
    assert_array_equal(image.data, np.where(BAD, np.nan, IMAGE))
    assert_allclose(image.uncertainty.array[~BAD], SIGMA[~BAD], rtol=1e-6)


def test_a_real_hsc_exposure(data_dir):
    path = data_dir / "lsst_afw_files/HSC-0908120-056-small.fits"
    image = read_image(path)
    assert_array_equal(
        image.mask, fits.getdata(path, 2) & ~np.uint16(32 + 64 + 256) != 0
    )
    good = ~image.mask
    assert_allclose(image.uncertainty.array[good] ** 2, fits.getdata(path, 3)[good])
    assert image.wcs.sip.a_order == 3


def soften(flux, softening, offset):
    """Store fluxes as Pan-STARRS does: asinh magnitudes, as compressed integers."""
    stored = 2.5 / np.log(10) * np.arcsinh((flux - offset) / (2 * softening))
    hdu = fits.CompImageHDU(np.round((stored - 3) / 2e-4).astype("i2"))
    hdu.header.update(BSCALE=2e-4, BZERO=3.0, BSOFTEN=softening, BOFFSET=offset)
    return hdu


def test_pan_starrs_pixels_are_made_linear(save):
    flux = IMAGE + 5000 * SOURCES
    path = save(soften(flux, 30.0, 2.5), name="stk.g.unconv.fits")
    noise = save(soften(SIGMA**2, 0.5, 1.0), name="stk.g.unconv.wt.fits")
    image = read_image(path, variance=noise)
    assert_allclose(image.data, flux, rtol=2e-4, atol=0.01)
    assert_allclose(image.uncertainty.array, SIGMA, rtol=2e-4)
    assert "BSOFTEN" not in image.meta
    with pytest.warns(ShapeletsWarning, match="read as a variance"):
        assert_allclose(read_image(path, weight=noise).uncertainty.array, SIGMA, 2e-4)


def test_pixels_that_were_already_made_linear_are_left_so(save):
    with pytest.warns(ShapeletsWarning, match="taken as linear"):
        image = read_image(save(extension(IMAGE, BSOFTEN=30.0, BOFFSET=0.0)))
    assert_array_equal(image.data, IMAGE)


@pytest.mark.parametrize(
    ("name", "cards", "harmless", "bad"),
    [
        (None, {"BIT01": (1, "CONTAINS SEXTRACTOR DETECTION")}, 2, 256),
        (None, {"INSTRUME": "ZTF/MOSAIC"}, 2 + 2048, 1),
        ("1-1.E.FLG", {"TELESCOP": "Euclid", "INSTRUME": "VIS"}, 2**24 + 2**18, 16),
        ("DQ", {"TELESCOP": "JWST"}, 2 + 4, 1),
        ("MASK", {"MP_DETECTED": 5, "MP_CROSSTALK": 9, "MP_SAT": 1}, 32 + 512, 2),
        (None, {"MSKNUM": 1, "MSKNAM00": "STARCORE", "MSKVAL00": 4096}, 4096, 32),
        (
            None,
            {"MBIT_0": "NPRIMARY", "MBIT_11": "MEDIUM", "MBIT_2": "SATUR_G"},
            2049,
            4,
        ),
    ],
)
def test_bits_that_are_set_on_good_pixels(save, name, cards, harmless, bad):
    flags = extension((harmless * SOURCES + bad * BAD).astype("i4"), name, **cards)
    path, mask = save(extension(IMAGE)), save(flags, name="mask.fits")
    assert_array_equal(read_image(path, mask=mask).mask, BAD)
    assert_array_equal(read_image(path, mask=mask, mask_bits=-1).mask, BAD | SOURCES)


def test_euclid_s_quadrants_in_any_order(save):
    first = fits.PrimaryHDU(header=header({"TELESCOP": "Euclid", "INSTRUME": "VIS"}))
    path = save(
        first,
        extension((2**24 * SOURCES + BAD).astype("i4"), "1-1.F.FLG"),
        extension(9 * SIGMA, "1-1.E.RMS"),
        extension(-IMAGE, "1-1.E.SCI"),
        extension(IMAGE, "1-1.F.SCI"),
        extension(np.ones(IMAGE.shape, "i4"), "1-1.E.FLG"),
        extension(SIGMA, "1-1.F.RMS"),
    )
    image = read_image(path, hdu="1-1.F.SCI")
    assert_array_equal(image.mask, BAD)
    assert_array_equal(image.uncertainty.array[~BAD], SIGMA[~BAD])


@pytest.fixture
def distorted():
    """A gwcs with a distortion that no header beside it has."""
    gwcs = pytest.importorskip("gwcs")
    frames = gwcs.coordinate_frames
    plane = models.Polynomial2D(2, c1_0=-3e-5, c2_0=3e-8) & models.Polynomial2D(
        1, c0_1=3e-5
    )
    sky = models.Pix2Sky_TAN() | models.RotateNative2Celestial(30, 10, 180)
    wcs = gwcs.WCS(
        models.Mapping((0, 1, 0, 1)) | plane | sky,
        frames.Frame2D(name="detector"),
        frames.CelestialFrame(reference_frame=ICRS(), name="world"),
    )
    wcs.bounding_box = (-0.5, 24.5), (-0.5, 19.5)
    return wcs


def with_gwcs(save, wcs, data=IMAGE, **cards):
    """Write a file as JWST's pipeline does, with its model's tree in a last table."""
    asdf.AsdfFile({"meta": {"wcs": wcs}}).write_to(stream := io.BytesIO())
    content = np.frombuffer(stream.getvalue(), np.uint8)[None]
    column = fits.Column("ASDF_METADATA", f"{content.size}B", array=content)
    table = fits.BinTableHDU.from_columns([column], name="ASDF")
    return save(extension(data, "SCI", **cards), table)


ROUGH = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 30.0, "CRVAL2": 10.0}
ROUGH |= {"CRPIX1": 1.0, "CRPIX2": 1.0, "CDELT1": -3e-5, "CDELT2": 3e-5}


@pytest.mark.parametrize("cards", [{}, ROUGH])
def test_jwst_s_gwcs_is_preferred_to_the_header(save, distorted, cards):
    wcs = read_image(with_gwcs(save, distorted, **cards)).wcs
    assert_allclose(np.ravel(sky_position(wcs, 24, 3)), distorted(24, 3), rtol=1e-13)


def test_a_gwcs_that_no_longer_fits_its_image(save, distorted):
    cut = with_gwcs(save, distorted, IMAGE[:, 10:], **ROUGH | {"CRPIX1": -9.0})
    assert read_image(cut).wcs.wcs.crpix[0] == -9
    with pytest.warns(ShapeletsWarning, match="pixels away"):
        read_image(with_gwcs(save, distorted, **ROUGH | {"CRPIX1": -9.0}))


def test_a_damaged_gwcs_yields_to_the_header(save, distorted):
    def spoilt(**cards):
        path = with_gwcs(save, distorted, **cards)
        path.write_bytes(path.read_bytes().replace(b"#ASDF 1", b"#asdf 1"))
        return path

    assert read_image(spoilt(**ROUGH)).wcs.wcs.crval[0] == 30
    with pytest.warns(ShapeletsWarning, match="pixel axes"):
        assert read_image(spoilt()).wcs is None


@pytest.mark.parametrize("is_mosaic", [False, True])
def test_roman_s_images_open_without_roman_s_software(tmp_path, distorted, is_mosaic):
    meta = {"wcs": distorted, "instrument": {"name": "WFI", "optical_element": "F158"}}
    meta["photometry"] = {"conversion_megajanskys": 0.1}
    model = {
        "meta": meta,
        "data": IMAGE,
        "err": SIGMA.astype("f2"),
        "var_poisson": SIGMA,
    }
    if is_mosaic:
        model["weight"] = 1.0 - BAD
    else:
        model["dq"] = (BAD + 4 * SOURCES).astype("u4")
    path = tmp_path / "r0001_wfi01_cal.asdf"
    asdf.AsdfFile({"roman": model}).write_to(path, all_array_compression="zlib")
    tag = b"roman: !<asdf://stsci.edu/datamodels/roman/tags/wfi_image-99.0.0>"
    content = path.read_bytes().partition(b"#ASDF BLOCK INDEX")[0]
    path.write_bytes(content.replace(b"roman:", tag, 1))
    image = read_image(path)
    assert_array_equal(image.data, np.where(BAD, np.nan, IMAGE))
    assert_allclose(image.uncertainty.array[~BAD], SIGMA[~BAD], rtol=1e-3)
    assert_allclose(np.ravel(sky_position(image.wcs, 24, 3)), distorted(24, 3), 1e-13)
    assert image.unit == (u.MJy / u.sr if is_mosaic else u.DN / u.s)
    assert read_band(image.meta) == "F158"
    area = np.radians(3e-5 - 25 * 3e-8) * np.radians(3e-5)
    assert read_zero_point(image.meta, image.unit, image.wcs) == pytest.approx(
        8.9 - 2.5 * np.log10((1e6 if is_mosaic else 1e5) * area), abs=1e-3
    )
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(InputError, match="truncated"):
        read_image(path)


def test_an_asdf_file_with_no_image(tmp_path):
    asdf.AsdfFile({"roman": {"meta": {}}}).write_to(tmp_path / "a.asdf")
    with pytest.raises(InputError, match="no image under"):
        read_image(tmp_path / "a.asdf")

"""The PSF in an exposure's archive, laid out as afw's persistence code does."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose

from astropy_shapelets import InputError, read_psf

Y, X = np.mgrid[-5:6, -7:8]
SIZE = {"dimensions_x": 15, "dimensions_y": 11}
LOPSIDED = np.exp(-((X - 0.3 * Y) ** 2) / 4 - Y**2 / 3)


def gaussian(sigma):
    return np.exp(-(X**2 + Y**2) / (2 * sigma**2))


def write_exposure(path, *objects):
    """Write an exposure whose PSF is object 1, with each object in its own table."""
    names = ("id", "cat.archive", "cat.persistable", "row0", "nrows", "name")
    rows = [(n, n, 0, 0, 1, kind) for n, (kind, _) in enumerate(objects, start=1)]
    hdus = [
        fits.PrimaryHDU(header=fits.Header({"AR_HDU": 3, "PSF_ID": 1})),
        fits.ImageHDU(np.ones((200, 200)), fits.Header({"EXTTYPE": "IMAGE"})),
        fits.BinTableHDU(Table(rows=rows, names=names)),
    ]
    hdus[2].header["EXTTYPE"] = "ARCHIVE_INDEX"
    for number, (_, fields) in enumerate(objects, start=1):
        hdus.append(fits.BinTableHDU(Table(rows=[fields])))
        hdus[-1].header.update(EXTTYPE="ARCHIVE_DATA", AR_CATN=number)
    fits.HDUList(hdus).writeto(path, output_verify="ignore")
    return path


@pytest.mark.filterwarnings("ignore:It is strongly recommended that column names")
@pytest.mark.parametrize(
    ("objects", "expected"),
    [
        ([("GaussianPsf", SIZE | {"sigma": 1.7})], gaussian(1.7)),
        ([("SingleGaussianPsf", {"dimensions": [15, 11], "sigma": 2})], gaussian(2)),
        (
            [("DoubleGaussianPsf", SIZE | {"sigma1": 1.2, "sigma2": 2.4, "b": 0.1})],
            gaussian(1.2) + 0.1 * gaussian(2.4),
        ),
        (
            [
                ("KernelPsf", {"kernel": 2}),
                ("FixedKernel", SIZE | {"image": LOPSIDED.ravel()}),
            ],
            LOPSIDED,
        ),
    ],
)
def test_simple_kinds(tmp_path, objects, expected):
    psf = read_psf(write_exposure(tmp_path / "calexp.fits", *objects))
    assert_allclose(psf, expected / expected.sum())


@pytest.mark.filterwarnings("ignore:It is strongly recommended that column names")
@pytest.mark.parametrize("kind", ["PiffPsf", "PsfexPsf", "CoaddPsf", "PcaPsf"])
def test_other_kinds_are_named(tmp_path, kind):
    with pytest.raises(InputError, match=f"is a {kind}.*computeKernelImage"):
        read_psf(write_exposure(tmp_path / "calexp.fits", (kind, {"kernel": 2})))


def test_real_exposures(data_dir):
    path = data_dir / "xlens_nfw_halo/sim_0_rot0_Coadd_calexp.fits"
    stored = fits.getdata(path, "FixedKernel")["image"].reshape(49, 49)
    assert_allclose(read_psf(path), stored / stored.sum())
    with pytest.raises(InputError, match="no PSF in it"):
        read_psf(data_dir / "lsst_afw_files/HSC-0908120-056-small.fits")

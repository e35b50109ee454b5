"""The command on real images, against their surveys' own catalogues."""

import asdf
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy.spatial import KDTree

from astropy_shapelets import mean_shear
from astropy_shapelets.cli.main import main

JWST = "jw01324001001-01324-o001_t001_nircam_clear-f200w_i2d_stamp"
DECAM = "c4d_170316_062107_oo"


@pytest.fixture
def measure(data_dir, tmp_path, monkeypatch):
    def run(folder, line):
        monkeypatch.chdir(data_dir / folder)
        assert main(["measure", *line.split(), "-o", str(tmp_path / "out.asdf")]) == 0
        with asdf.open(tmp_path / "out.asdf", lazy_load=False) as tree:
            return tree["catalog"], tree["psf"]

    return run


def assert_no_shear(catalog):
    shear = mean_shear(catalog)
    assert abs(shear.g1) < 3 * shear.g1_err < 0.1
    assert abs(shear.g2) < 3 * shear.g2_err < 0.1
    assert catalog.meta["outside_share"] < 1e-3


@pytest.mark.parametrize("method", ["calibrated", "linear"])
def test_ntt_has_elliptical_stars_but_no_shear(measure, method):
    catalog, psf = measure("ntt_emmi_field", f"galaxies.fits --method {method}")
    assert np.mean(psf.stars["g1"][psf.stars["used"]]) > 0.03
    assert_no_shear(catalog)


@pytest.mark.parametrize("method", ["calibrated", "linear"])
def test_sdss_agrees_with_the_survey(measure, data_dir, method):
    line = f"frame-r-000094-1-0012.fits.bz2 --method {method} --pixel-axes"
    catalog, psf = measure("sdss_frame", line)
    assert_no_shear(catalog)

    rows = fits.getdata(data_dir / "sdss_frame/photoObj-000094-1-0012.fits")
    rows = rows[(rows["NCHILD"] == 0) & (rows["OBJC_FLAGS"] & 2 == 0)]
    names = [name for name in rows.names if rows[name].shape[1:] == (5,)]
    survey = Table(
        {name: rows[name][:, 2] for name in names} | {"kind": rows["OBJC_TYPE"]}
    )
    tree = KDTree(np.column_stack([survey["COLC"], survey["ROWC"]]) - 0.5)

    stars = psf.stars[psf.stars["used"]]
    distance, row = tree.query(np.column_stack([stars["x"], stars["y"]]))
    assert np.mean((distance < 2) & (survey["kind"][row] == 6)) >= 0.9

    distance, row = tree.query(np.column_stack([catalog["x"], catalog["y"]]))
    survey = survey[row]
    chosen = (distance < 2) & (survey["kind"] == 3) & (survey["MODELMAG"] < 20.5)
    chosen &= survey["M_RR_CC"] > survey["M_RR_CC_PSF"]
    ours, theirs = catalog[chosen], survey[chosen]
    size, psf_size = theirs["M_RR_CC"], theirs["M_RR_CC_PSF"]
    assert len(ours) > 80
    for i in (1, 2):
        moment = theirs[f"M_E{i}"] * size - theirs[f"M_E{i}_PSF"] * psf_size
        assert np.corrcoef(ours[f"e{i}"], moment / (size - psf_size))[0, 1] >= 0.8


@pytest.mark.parametrize(
    ("folder", "line", "axes", "galaxies"),
    [
        (
            "ntt_emmi_field",
            "galaxies.fits --psf default.psf --weight galaxies.weight.fits "
            "--saturation 50000",
            "pixel",
            250,
        ),
        (
            "sep_sextractor_ascii",
            "image.fits --psf ../ntt_emmi_field/default.psf --catalog image.cat "
            "--error rms.fits",
            "pixel",
            20,
        ),
        (
            "jwst_nircam_f200w",
            f"{JWST}.fits --psf {JWST}.WebbPSF.fits --error {JWST}.noise.fits",
            "sky",
            200,
        ),
        (
            "hdfn_idl_shapelets",
            "example.fits --psf TinyTim_PSF.fits --weight example_weight.fits "
            "--catalog example.sex",
            "sky",
            30,
        ),
        (
            "decam_cutout",
            f"{DECAM}i_z_ls9.N2.fits --psf {DECAM}i_z_ls9-psfex.fits "
            f"--weight {DECAM}w_z_ls9.N2.fits --mask {DECAM}d_z_ls9.N2.fits",
            "sky",
            3,
        ),
    ],
)
def test_images_with_a_supplied_psf(measure, folder, line, axes, galaxies):
    catalog, _ = measure(folder, line)
    assert catalog.meta["frame"] == axes
    assert catalog.meta["n_galaxies"] >= galaxies
    # The HDF catalogue's own XPEAK_IMAGE lies a pixel from the brightest pixels.
    is_offset = any("--origin" in message for message in catalog.meta["warnings"])
    assert is_offset == (folder == "hdfn_idl_shapelets")

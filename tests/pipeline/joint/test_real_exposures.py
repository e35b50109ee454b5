"""Joint measurements of real exposures."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord

from astropy_shapelets import (
    Exposure,
    ShearFlag,
    measure_exposures,
    measure_files,
    read_image,
    shear_profile,
)

pytestmark = pytest.mark.filterwarnings("ignore::astropy_shapelets.ShapeletsWarning")


def test_abell_2744_shears_the_jwst_galaxies_tangentially(data_dir, tmp_path):
    """This fixes the sign of both components on the real sky."""
    folders = "jwst_nircam_f200w", "jwst_a2744_second_epoch"
    images = [next((data_dir / folder).glob("*stamp.fits")) for folder in folders]
    table = measure_files(
        images,
        tmp_path / "joint.asdf",
        joint=True,
        error="{dir}/{stem}.noise.fits",
        psf="{dir}/{stem}.WebbPSF.fits",
    ).catalog
    assert [each["used"] for each in table.meta["exposures"]] == [True, True]
    cluster = SkyCoord(3.58626, -30.40017, unit="deg")
    (ring,) = shear_profile(table, cluster, bins=[2, 6] * u.arcmin)
    assert ring["g_t"] == pytest.approx(0.10, abs=0.04)
    assert ring["g_t"] > 4 * ring["g_t_err"]
    assert abs(ring["g_x"]) < 3 * ring["g_x_err"]


def measure_decam(folder, tmp_path):
    images = sorted(folder.glob("*ooi*[0-9].fits"))
    stems = [image.name.split(".")[0] for image in images]
    summary = measure_files(
        images,
        tmp_path / "joint.fits",
        joint=True,
        weight=[str(image).replace("_ooi_", "_oow_") for image in images],
        mask=[str(image).replace("_ooi_", "_ood_") for image in images],
        psf=[next(images[0].parent.glob(f"{stem}*psfex.fits")) for stem in stems],
    )
    assert not summary.failures
    return summary.catalog


def test_saturated_stars_in_six_decam_exposures_are_flagged(data_dir, tmp_path):
    table = measure_decam(data_dir / "legacy_multi_epoch/testcase6", tmp_path)
    assert len(table) > 1
    assert all(table["flags"] & (ShearFlag.MASKED | ShearFlag.EDGE))


def test_a_red_source_in_eight_decam_exposures(data_dir, tmp_path):
    source = measure_decam(data_dir / "legacy_multi_epoch/testcase3", tmp_path)[0]
    assert all(source[f"flux_{b}"] > 5 * source[f"flux_err_{b}"] for b in "grz")
    assert source["flux_g"] < source["flux_r"] < source["flux_z"]


def test_three_coadds_on_one_grid(data_dir):
    corner = np.s_[1300:2200, 1300:2200]
    images = [
        read_image(data_dir / f"vst_vista_mosaic/{b}.fits").data[corner] for b in "gYJ"
    ]
    result = measure_exposures(
        [Exposure(image, band=b) for image, b in zip(images, "gYJ", strict=True)]
    )
    table = result.catalog
    assert abs(result.shear.g1) < 3 * result.shear.g1_err < 0.1
    assert abs(result.shear.g2) < 3 * result.shear.g2_err < 0.1
    # Stars lie on a narrow line in colour, whatever each band's seeing.
    stars = table[(table["snr"] > 150) & (np.abs(table["size"]) < 0.03)]
    for band in "gYJ":
        stars = stars[stars[f"flux_{band}"] > 30 * stars[f"flux_err_{band}"]]
    blue, red = (
        2.5 * np.log10(np.array(stars[f"flux_{b}"] / stars[f"flux_{a}"]))
        for a, b in ("gY", "YJ")
    )
    line = np.polynomial.Polynomial.fit(blue, red, 1)
    assert len(red) > 8
    assert np.median(np.abs(red - line(blue))) < 0.025 < np.std(red) / 3

"""Files of one and of several chips, and folders of results."""

import os
import sys

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table, vstack
from numpy.testing import assert_allclose, assert_array_equal

from astropy_shapelets import (
    InputError,
    ShapeletsWarning,
    mean_shear,
    measure_files,
    measure_image,
)
from astropy_shapelets.io.results import read_entry, read_result


@pytest.fixture(scope="module")
def chips(field):
    """The two halves of the field, as HDUs with their own WCS."""
    parts = [(slice(None), slice(0, 170)), (slice(None), slice(170, None))]
    return [
        fits.ImageHDU(field.data[part], field.wcs[part].to_header(), name="SCI", ver=i)
        for i, part in enumerate(parts, start=1)
    ]


def save(path, *hdus):
    path.parent.mkdir(exist_ok=True)
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path, overwrite=True)
    return path


@pytest.fixture
def images(chips, tmp_path):
    return [
        save(tmp_path / f"{n}.fits", chip) for n, chip in zip("ab", chips, strict=True)
    ]


@pytest.fixture(scope="module")
def alone(field, chips):
    psf = field.psf_image()
    return [measure_image(c.data, wcs=c.header, psf=psf).catalog for c in chips]


def test_chips_are_measured_one_by_one_and_a_bad_one_is_reported(
    chips, alone, psf_file, tmp_path
):
    dead = fits.ImageHDU(np.full((50, 50), np.nan), name="SCI", ver=3)
    path = save(tmp_path / "mosaic.fits", chips[0], dead, chips[1])
    with pytest.warns(
        ShapeletsWarning, match=r"mosaic.fits\[2\] was left out: every pixel"
    ):
        summary = measure_files(path, tmp_path / "out.asdf", psf=psf_file)
    names = ["mosaic.fits[1]", "mosaic.fits[3]"]
    for name, expected in zip(names, alone, strict=True):
        rows = summary.catalog[summary.catalog["image"] == name]
        assert_allclose(rows["e2"], expected["e2"], atol=1e-9)
    assert [psf is None for psf in read_entry(summary.path, "psf")] == [0, 1, 0]
    again = measure_files(path, tmp_path / "one.ecsv", hdu=3, psf=summary.path)
    assert_allclose(again.catalog["e2"], alone[1]["e2"], atol=1e-9)


def test_one_catalogue_for_several_chips(chips, alone, psf_file, tmp_path):
    path = save(tmp_path / "mosaic.fits", *chips)
    both = vstack(
        [Table(t["label", "x", "y", "ra", "dec"], meta={}) for t in alone],
        metadata_conflicts="silent",
    )
    both["EXT_NUMBER"] = np.repeat([1, 2], [len(table) for table in alone])
    options = {"psf": psf_file, "catalog": tmp_path / "list.ecsv", "overwrite": True}
    for columns in (["ra", "dec"], ["x", "y", "ra", "dec"], ["x", "y", "EXT_NUMBER"]):
        both[columns].write(options["catalog"], overwrite=True)
        summary = measure_files(path, tmp_path / "out.fits", **options)
        assert_allclose(summary.catalog["x"], both["x"], atol=1e-4)
    both["x", "y"].write(options["catalog"], overwrite=True)
    with pytest.raises(InputError, match="--hdu"):
        measure_files(path, tmp_path / "out.fits", **options)


@pytest.mark.parametrize("kind", ["asdf", "fits", "ecsv"])
def test_a_folder_holds_each_result_and_their_sum(
    images, alone, psf_file, tmp_path, kind, monkeypatch
):
    monkeypatch.setitem(sys.modules, "distributed", None)
    out = tmp_path / "out"
    first = measure_files(images, out, psf=psf_file, format=kind)
    assert_allclose(
        read_result(out / f"b.shear.{kind}")["e1"], alone[1]["e1"], atol=1e-9
    )
    assert mean_shear(read_result(out / f"merged.{kind}")) == first.shear
    second = measure_files(images, out, psf=psf_file, format=kind)
    assert (second.measured, second.reused) == ((), ("a.fits", "b.fits"))
    assert second.shear == first.shear
    assert second.catalog.meta == first.catalog.meta


def test_a_rerun_does_only_what_is_missing_or_changed(
    images, chips, psf_file, tmp_path
):
    def run(**options):
        return measure_files(
            images, tmp_path / "out", psf=psf_file, format="fits", **options
        ).measured

    assert run() == ("a.fits", "b.fits")
    (tmp_path / "out/b.shear.fits").unlink()
    assert run(threads=2) == ("b.fits",)
    os.truncate(tmp_path / "out/a.shear.fits", 4000)
    assert run() == ("a.fits",)
    save(images[1], chips[0])
    assert run() == ("b.fits",)
    assert run(snr_min=7) == ("a.fits", "b.fits")
    assert run(snr_min=7, overwrite=True) == ("a.fits", "b.fits")


@pytest.mark.filterwarnings("ignore:.*no shear can be measured")
@pytest.mark.parametrize("options", [{"train": True}, {"method": "linear"}])
def test_images_share_the_weights_of_the_first_good_one(
    images, psf_file, tmp_path, options
):
    out = tmp_path / "out"
    with pytest.warns(ShapeletsWarning, match="absent.fits was left out"):
        measure_files([tmp_path / "absent.fits", *images], out, psf=psf_file, **options)
    a, b = (read_entry(out / f"{name}.shear.asdf", "estimator") for name in "ab")
    assert_array_equal(a.weights, b.weights)
    metas = [read_result(out / f"{name}.shear.asdf").meta for name in "ab"]
    assert metas[0]["settings"]["weights"] == metas[1]["settings"]["weights"]
    own = measure_files(images[0], tmp_path / "a.asdf", psf=psf_file, **options)
    assert_array_equal(a.weights, read_entry(own.path, "estimator").weights)
    assert measure_files(images[::-1], out, psf=psf_file, **options).measured == ()
    method = options.get("method", "calibrated")
    later = measure_files(
        images[1],
        tmp_path / "b.ecsv",
        psf=psf_file,
        shear_weights=own.path,
        method=method,
    )
    assert_array_equal(later.catalog["e1"], read_result(out / "b.shear.asdf")["e1"])


def test_like_names_and_templates(chips, psf_file, tmp_path):
    paths = [save(tmp_path / f"{i}/image.fits", chip) for i, chip in enumerate(chips)]
    for level, path, chip in zip((1, 0), paths, chips, strict=True):
        save(path.with_suffix(".dq.fits"), fits.ImageHDU(np.full(chip.shape, level)))
    with pytest.warns(ShapeletsWarning, match="0/image.fits was left out"):
        measure_files(
            paths, tmp_path / "out", psf=psf_file, mask="{dir}/{stem}.dq.fits"
        )
    measure_files(paths, tmp_path / "out", psf=psf_file)
    assert len(list(tmp_path.glob("out/image-*.shear.asdf"))) == 2


def test_pixel_axes_are_never_added_to_sky_axes(images, chips, psf_file, tmp_path):
    save(images[0], fits.ImageHDU(chips[0].data))
    with pytest.warns(ShapeletsWarning, match="a.fits was left out.*--pixel-axes"):
        summary = measure_files(images, tmp_path / "out", psf=psf_file)
    assert set(summary.catalog["image"]) == {"b.fits"}
    summary = measure_files(images, tmp_path / "out", psf=psf_file, pixel_axes=True)
    assert set(summary.catalog["image"]) == {"a.fits", "b.fits"}
    assert summary.catalog.meta["frame"] == "pixel"


def test_mistakes_are_found_before_the_work(images, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/merged.asdf").write_text("precious")
    out = tmp_path / "out"
    for arguments, options, message in [
        ((images, tmp_path / "mine"), {}, "--overwrite"),
        ((images, tmp_path / "out.ecsv"), {}, "need a folder"),
        ((images, images[0]), {}, "need a folder"),
        ((images * 2, out), {}, "2 times"),
        ((images, out), {"mask": images * 2}, "4 times for 2"),
        ((images, out), {"workers": 2, "scheduler": "x"}, "not both"),
        ((images, out), {"psf_oversampling": 2}, "--psf"),
        ((images[0], images[0]), {"overwrite": True}, "also an input"),
        ((["x.fits", "y.fits"], out), {}, "none of the 2 images"),
    ]:
        with pytest.raises(InputError, match=message):
            measure_files(*arguments, **options)
    assert (tmp_path / "mine/merged.asdf").read_text() == "precious"

"""Runs on a real scheduler with two worker processes, all on the loopback address."""

import logging
import os
import signal
import time

import pytest
from astropy.io import fits
from astropy.utils.console import ProgressBar
from numpy.testing import assert_array_equal

from astropy_shapelets import InputError, ShapeletsWarning, measure_files
from astropy_shapelets.cli.main import main
from astropy_shapelets.io.results import read_result
from astropy_shapelets.pipeline.files.cluster import Runner

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={
                "dashboard_address": "127.0.0.1:0",
                "allowed_failures": 1,
            },
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as connection,
    ):
        yield connection


@pytest.fixture(scope="module")
def images(field, tmp_path_factory):
    folder = tmp_path_factory.mktemp("images")
    for index in range(8):
        fits.writeto(folder / f"{index}.fits", field.data[:, 20 * index :][:, :200])
    return sorted(folder.iterdir())


@pytest.fixture(scope="module")
def options(psf_file):
    return {"psf": psf_file, "format": "fits", "train": True}


@pytest.fixture(scope="module")
def serial(images, options, tmp_path_factory):
    return measure_files(images, tmp_path_factory.mktemp("serial"), **options)


def assert_same(path, serial):
    merged = read_result(path)
    assert merged.colnames == serial.catalog.colnames
    for name in merged.colnames:
        assert_array_equal(merged[name], serial.catalog[name])


def test_a_bad_image_does_not_stop_the_others(
    client, images, options, serial, tmp_path
):
    (tmp_path / "bad.fits").write_bytes(images[0].read_bytes()[:9000])
    with pytest.warns(ShapeletsWarning, match="bad.fits was left out.*truncated"):
        summary = measure_files(
            [tmp_path / "bad.fits", *images],
            tmp_path / "out",
            scheduler=client.scheduler.address,
            **options,
        )
    assert summary.shear == serial.shear
    assert_same(summary.path, serial)


def test_an_interrupted_run_resumes(
    client, images, options, serial, tmp_path, monkeypatch
):
    def interrupt_at_first_result(bar, value=None):
        if value is None:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ProgressBar, "_silent_update", interrupt_at_first_result)
        measure_files(images, tmp_path, scheduler=client, **options)
    while any(
        client.run(lambda dask_worker: dask_worker.state.executing_count).values()
    ):
        time.sleep(0.05)
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.shear.fits")}
    assert 0 < len(finished) < len(images)

    summary = measure_files(images, tmp_path, scheduler=client, **options)
    assert len(summary.reused) == len(finished)
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in finished.items())
    assert_same(summary.path, serial)


def test_a_killed_workers_images_are_done_by_another(
    client, images, options, serial, tmp_path
):
    marker, out = tmp_path / "killed", tmp_path / "out"

    class DieOnce(distributed.WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing" and list(out.glob("*.shear.fits")):
                try:
                    marker.mkdir()
                except FileExistsError:
                    return
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

    client.register_plugin(DieOnce(), name="die-once")
    summary = measure_files(images, out, scheduler=client, **options)
    assert marker.exists()
    assert_same(summary.path, serial)


def test_a_task_that_kills_every_worker_is_reported(client):
    with Runner(None, client) as runner:
        [(_, failure)] = runner.run(os._exit, [1])
        assert "died" in failure.args[0]
        assert dict(runner.run(abs, [-1, -2])) == {0: 1, 1: 2}


def test_workers_on_the_command_line(images, psf_file, serial, tmp_path, capsys):
    arguments = [
        *images,
        "-o",
        tmp_path,
        "--psf",
        psf_file,
        "--format",
        "fits",
        "--train",
    ]
    assert main(["measure", *map(str, arguments), "--workers", "2"]) == 0
    assert str(serial.shear) in capsys.readouterr().out
    assert_same(tmp_path / "merged.fits", serial)


def test_a_malformed_address_is_explained(images, options, tmp_path):
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        measure_files(images, tmp_path, scheduler="nonsense://127.0.0.1", **options)

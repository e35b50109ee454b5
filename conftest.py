"""Fixtures shared by the tests and the examples in the docs."""

import os
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

os.environ.setdefault("MPLBACKEND", "agg")


@pytest.fixture(scope="session")
def data_dir():
    """Return the folder of real data, or skip the test."""
    folder = os.environ.get("ASTROPY_SHAPELETS_DATA")
    if not folder:
        pytest.skip("ASTROPY_SHAPELETS_DATA is not set")
    return Path(folder).resolve()


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """Keep parallel test processes from fighting over the cores."""
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def _examples_write_to_scratch(request):
    """Run each example from the docs in an empty folder."""
    if isinstance(request.node, pytest.DoctestItem):
        scratch = request.getfixturevalue("tmp_path")
        request.getfixturevalue("monkeypatch").chdir(scratch)

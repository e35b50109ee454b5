"""Properties run on a few fixed examples, or on as many as the environment asks for.

ASTROPY_SHAPELETS_EXAMPLES=5000 pytest tests/io/properties
"""

import atexit
import os
from importlib.util import find_spec
from tempfile import TemporaryDirectory

import pytest

if find_spec("hypothesis") is None:
    collect_ignore_glob = ["test_*.py"]
else:
    from hypothesis import HealthCheck, configuration, settings

    # Its caches would otherwise go into the folder that the tests are run from.
    _HOME = TemporaryDirectory()
    atexit.register(_HOME.cleanup)
    configuration.set_hypothesis_home_dir(_HOME.name)

    settings.register_profile(
        "astropy_shapelets",
        max_examples=int(os.environ.get("ASTROPY_SHAPELETS_EXAMPLES", 12)),
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    settings.load_profile("astropy_shapelets")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")

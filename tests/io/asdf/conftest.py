"""Saving and loading, and a small field for the estimators."""

import asdf
import pytest

from astropy_shapelets import simulate_field


@pytest.fixture
def round_trip(tmp_path):
    """Return a function that saves an object, loads it, and destroys the file."""

    def trip(thing, **options):
        path = tmp_path / "thing.asdf"
        asdf.AsdfFile({"thing": thing}).write_to(path)
        with asdf.open(path, **options) as file:
            loaded = file["thing"]
        # Whatever is still mapped to the file now holds other numbers.
        with path.open("r+b") as stream:
            stream.write(bytes(path.stat().st_size))
        path.unlink()
        return loaded

    return trip


@pytest.fixture(scope="session")
def field():
    return simulate_field(
        (256, 256), seed=1, galaxy_magnitudes=(20, 23.5), galaxy_density=150, wcs=True
    )

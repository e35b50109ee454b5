import pytest
from astropy.io import fits


@pytest.fixture
def save(tmp_path):
    def write(*hdus, name="image.fits"):
        if not isinstance(hdus[0], fits.PrimaryHDU):
            hdus = (fits.PrimaryHDU(), *hdus)
        fits.HDUList(list(hdus)).writeto(tmp_path / name, overwrite=True)
        return tmp_path / name

    return write

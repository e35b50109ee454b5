import numpy as np

from astropy_shapelets.imaging.regions import CellMap


def test_an_area_is_described_within_its_image():
    cells = CellMap.covering((45, 100))
    x, y = cells.centres().T
    corner = cells.holding(np.logical_and(x > 80, y > 16))
    assert corner.describe((45, 100), (1000, 0)) == "x 1080 to 1100, y 16 to 45"

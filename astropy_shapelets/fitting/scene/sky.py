"""The sky beneath a scene, and the noise that its residuals show."""

from math import pi, sqrt

import numpy as np

from ...imaging.exposure import Pixels
from ...imaging.mesh import Mesh, MeshAxis, filter_outliers, fit_plane
from ...imaging.pixels import smooth
from ...imaging.statistics import robust_sigma
from ...imaging.tiles import Tile, box_around
from ..boxes import block_sums
from ..source import noise_power
from .canvas import Optics
from .profile import X, Y, half_light_radius
from .state import Member, Scene

# In pixels. The median of three by three cells passes under all but the largest
# galaxies, and each source's own pedestal takes up what is left.
_CELL = 64
# In sigmas of a pixel: brighter models leave residuals that are not sky.
_FAINT = 1.0
# A cell's median needs this many pixels.
_LEAST_PIXELS = 16
# In its own sigmas: the chi-squared of the cells that shows the sky not to be zero.
_SIGNIFICANT = 4.0
# A neighbour's light is as bright as that under a source to within this factor.
_ALIKE = 3.0
# The sides of the blocks whose sums show the patches, and how many of them it takes.
_BLOCKS, _LEAST_BLOCKS = (16, 32, 64), 48


def measure_sky(scene: Scene, wanted: bool | None) -> None:
    """Set the scene's sky. With ``wanted=None`` it is zero unless the pixels object."""
    if wanted is False:
        return
    mesh = Mesh(*(_axis(length) for length in scene.shape))
    # Exact zeros are the padding of a mosaic, which says nothing of the sky.
    blank = ~scene.bad & (scene.data != 0)
    faint = blank & (np.abs(scene.light) < _FAINT)
    usable = faint if faint.sum() > blank.sum() / 4 else blank
    levels, counts = _cell_medians(
        np.where(usable, scene.data - scene.light, np.nan), mesh
    )
    known = counts >= _LEAST_PIXELS
    levels[~known] = np.nan
    variances = pi / 2 * scene.power / counts[known]
    excess = np.sum(levels[known] ** 2 / variances - 1)
    if known.any() and not wanted:
        # Under the wings of a source that fills its stamp, no level proves a sky.
        wings = np.median(np.abs(scene.light[usable]))
        clear = excess > _SIGNIFICANT * sqrt(2 * known.sum())
        wanted = bool(clear and np.abs(levels[known]).mean() > wings)
    if not (known.any() and wanted):
        scene.sky, scene.sky_doubt = np.zeros(scene.shape), None
        return
    plane = fit_plane(levels)
    filtered = plane + filter_outliers(levels - plane)
    scene.sky = np.asarray(mesh.interpolate(filtered, cubic=True))
    patchiness = robust_sigma((levels - filtered)[known])
    scene.sky_doubt = max(patchiness**2 - float(np.median(variances)), 0.0)


def without_sky(pixels: Pixels) -> np.ndarray:
    """Return pixels less a first measure of their sky."""
    scene = Scene(pixels, Optics(None, False), Tile.whole(pixels.bad.shape))
    measure_sky(scene, True)
    return scene.residual(scene.tile.region) * scene.unit


def measure_patchiness(scene: Scene) -> None:
    """Measure the residuals' noise on the scales of large sources.

    Errors of the flat field, haloes and sources too faint to find make it far more
    than the pixels' own. A model that is fitted as if they did not grows to hold them.
    """
    whole = Tile.whole(scene.shape).region
    known = ~scene.bad & (scene.data != 0)
    sums, counts = scene.residual(whole) / np.sqrt(scene.variance) * known, 1.0 * known
    # In a crowded field, the sources themselves had looked like correlated noise.
    scene.power = noise_power(Pixels(sums, 1.0, ~known))
    scene.powers = {_BLOCKS[0] / 2: scene.power}
    for side in _BLOCKS:
        factor = side if side == _BLOCKS[0] else 2
        sums, counts = (block_sums(image, factor) for image in (sums, counts))
        full = counts > side**2 / 2
        if full.sum() < _LEAST_BLOCKS:
            break
        power = robust_sigma(sums[full] / np.sqrt(counts[full])) ** 2
        least = max(scene.powers.values())
        # A robust variance from n values is good to about 2.5 / sqrt(n).
        doubt = 1 + 2 * 2.5 / sqrt(full.sum())
        scene.powers[side] = (
            power if power > doubt * least or power > least > 1 else least
        )


def measure_clutter(scene: Scene, member: Member) -> None:
    """Measure what a source's neighbours leave unfitted, where they are as bright.

    A neighbour's arms and clumps are noise to a faint source that lies among them. Not
    counted as such, they would be taken for its light.
    """
    member.clutter = 0.0
    level = scene.light_under(member)
    if level < _FAINT / 3:
        return
    sigma = max(1.5 * member.scale, half_light_radius(member.profile))
    x, y = member.profile[[X, Y]]
    region = box_around(x, y, max(8 * sigma, _CELL / 2), scene.shape)
    own = member.all_light(region)
    others = scene.light[region] - own
    alike = (others > level / _ALIKE) & (others < level * _ALIKE) & ~scene.bad[region]
    alike &= np.abs(own) < 0.2 * others
    area = 4 * pi * sigma**2
    if alike.sum() > area:
        left = smooth(scene.residual(region) / np.sqrt(scene.variance[region]), sigma)
        # So few patches measure the ordinary noise only to a factor of two.
        usual = 2 * scene.power_for(member.light.image)
        member.clutter = max(area * float(np.mean(left[alike] ** 2)) - usual, 0.0)


def _axis(length: int) -> MeshAxis:
    """Cut a side into cells: two even on a stamp, so that a slope can be followed."""
    count = max(round(length / _CELL), min(length, 2))
    return MeshAxis(length, length // count, count)


def _cell_medians(image: np.ndarray, mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return the median and the number of the values in each cell that are not NaN."""
    y, x = mesh.rows, mesh.columns
    inside = image[y.start :, x.start :][: y.count * y.box, : x.count * x.box]
    cells = inside.reshape(y.count, y.box, x.count, x.box).swapaxes(1, 2)
    ordered = np.sort(cells.reshape(*mesh.shape, -1))
    counts = np.isfinite(ordered).sum(-1)
    return np.take_along_axis(ordered, counts[..., None] // 2, -1)[..., 0], counts

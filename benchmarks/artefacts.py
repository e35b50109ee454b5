"""What each artefact does to the shear of crowded CatSim fields.

Each field is measured with and without the artefact on four images: at +-0.1 in g1, and
again with each galaxy turned by 90 degrees and the noise negated. The galaxies keep
their places, so the changes in m and c owe little to their shapes or to the noise.
Errors come from leaving out one field at a time. Directions are held near the x axis,
so that nothing averages away.

    python benchmarks/artefacts.py [CASE...] [--fields N] [--untreated] [--speed]

Results are kept in the temporary folder, so a run can be stopped and taken up again;
--fresh forgets them. Set ASTROPY_SHAPELETS_DATA to the folder of real data.
"""

import argparse
import pickle
import warnings
from functools import partial

import numpy as np
from coadd_scenes import (
    CACHE,
    SHEAR,
    SIDE,
    SIGMA,
    Seeing,
    other_seeing,
    skies,
    slanting_seam,
)
from scipy import ndimage

from astropy_shapelets import ShapeletsWarning, mean_shear, measure_image
from astropy_shapelets.simulate.artefacts import (
    draw_bright_star,
    draw_cosmic_rays,
    draw_hot_pixels,
    draw_stripes,
    draw_trail,
)

SHAPE, GALAXY_SETS, FWHM = (SIDE, SIDE), 4, Seeing().fwhm
# In pixels. Four such cells are more than a mask's reach.
CELL = 4


def trails(rng, count, heights, **options):
    return sum(
        draw_trail(
            SHAPE,
            *rng.uniform(0.1, 0.9, 2) * SIDE,
            rng.uniform(-20, 20),
            height=rng.uniform(*heights),
            **options,
        )
        for _ in range(count)
    )


def stars(rng, count, spikes, *, outside=False, **options):
    """Draw stars under the field's seeing; all have their spikes in one direction."""
    turn, image = rng.uniform(-15, 15), np.zeros(SHAPE)
    for _ in range(count):
        x, y = rng.uniform(0, SIDE, 2)
        size = rng.uniform(0.5, 1.3)
        image += draw_bright_star(
            SHAPE,
            -rng.uniform(5, 80) if outside else x,
            y,
            fwhm=FWHM,
            spikes=turn + np.arange(spikes) * 360 / max(spikes, 1),
            **{"spike_length": 150 * size, "halo_radius": 50 * size} | options,
        )
    return image


def partial_stripes(rng):
    image = draw_stripes(SHAPE, seed=rng, rms=0.5, angle=90)
    image[rng.integers(300, 600) :] = image[:, rng.integers(500, 800) :] = 0
    return image


def everything(rng):
    return (
        draw_hot_pixels(SHAPE, 100, seed=rng)
        + draw_cosmic_rays(SHAPE, 300, seed=rng)
        + trails(rng, 1, (2, 3))
        + draw_stripes(SHAPE, seed=rng, slope=1)
        + draw_stripes(SHAPE, seed=rng, angle=90, amplifiers=2)
        + stars(rng, 3, 4, saturation=3000)
    )


def rays(count, **options):
    return lambda rng: draw_cosmic_rays(SHAPE, count, seed=rng, **options)


def stripes(**options):
    return lambda rng: draw_stripes(SHAPE, seed=rng, **options)


# In units of the sky's sigma.
CASES = {
    "clean": lambda rng: 0,
    "hot": lambda rng: (
        draw_hot_pixels(SHAPE, 300, seed=rng, heights=(3, 1000))
        - draw_hot_pixels(SHAPE, 100, seed=rng, heights=(3, 30))
    ),
    "rays": rays(300),
    "worms": rays(100, length=20, wander=0.3, heights=(5, 100)),
    "resampled": rays(300, blur=0.7),
    "trail": lambda rng: trails(rng, 1, (2, 3)),
    "faint-trails": lambda rng: trails(rng, 3, (0.2, 1)),
    "short-trails": lambda rng: trails(rng, 4, (1, 10), length=200),
    "wide-trail": lambda rng: trails(rng, 1, (0.5, 5), fwhm=20),
    "rows": stripes(),
    "1/f": stripes(slope=1, amplifiers=4),
    "partial": partial_stripes,
    "slanting": stripes(angle=12, slope=0.5),
    "spikes": lambda rng: stars(rng, 5, 4, saturation=3000),
    "six-spikes": lambda rng: stars(rng, 5, 6, height=1e4),
    "halos": lambda rng: stars(rng, 4, 0, halo_radius=80),
    "outside": lambda rng: stars(rng, 2, 4, outside=True, spike_length=300),
    "all": everything,
}


def images(case, number, turns):
    """Yield a field at +SHEAR and -SHEAR, for each turn of its galaxies."""
    noise = np.random.default_rng([number, 3]).normal(size=SHAPE)
    rng = np.random.default_rng([number, 4])
    defects = CASES[case](rng)
    other, inside = other_seeing(rng), slanting_seam(rng)(*np.indices(SHAPE)[::-1])
    for turn, sign in zip(turns, (1, -1), strict=False):
        for sky in skies(number, GALAXY_SETS, turn):
            image = Seeing().apply(sky)
            if case == "all":
                image = np.where(inside, other.apply(sky), image)
            yield image + SIGMA * (defects + sign * noise)


def measure(case, number, *, treated, whole, lensed=False):
    """Return, for each image, its peaks and the cells that are clear of wide masks.

    Only if ``whole`` is the PSF built from the stars and checked, which takes most of
    the time. If ``lensed`` the positions are sheared too, as they are on the sky.
    """
    name = "-".join(map(str, [case.replace("/", ""), number, treated, whole, lensed]))
    if not (path := CACHE / f"artefacts-{name}.pickle").exists():
        options = {} if whole else {"psf": Seeing().image(), "checks": False}
        results = []
        for image in images(case, number, [None] if lensed else [0, 90]):
            result = measure_image(image, artefacts=treated, **options)
            wide = ndimage.binary_opening(result.mask, np.ones((3, 3)))
            wide = wide.reshape(-1, CELL, SIDE // CELL, CELL).any(axis=(1, 3))
            results.append((result.catalog, ~ndimage.maximum_filter(wide, 9)))
        path.write_bytes(pickle.dumps(results))
    return pickle.loads(path.read_bytes())


def sums(table, clear=None):
    """Return g1 and g2 times the response, and the response."""
    if clear is not None:
        y, x = (np.rint(table[axis]).astype(int).clip(0, SIDE - 1) for axis in "yx")
        table = table[clear[y // CELL, x // CELL]]
    shear, weight = mean_shear(table), np.sum(table["r11"] + table["r22"])
    return np.array([shear.g1, shear.g2, 1]) * weight


def biases(fields):
    """Return m, c1, c2 and the weight, from `sums` as ``[field, image]``."""
    total = fields.reshape(-1, 2, 3).sum(axis=0)
    plus, minus = total[:, :2] / total[:, 2:]
    m = (plus[0] - minus[0]) / (2 * SHEAR) - 1
    return np.r_[m, (plus + minus) / 2, total[:, 2].sum()]


def compare(case, numbers, *, treated, whole):
    """Print the changes over whole fields, and over the area that keeps its weight."""
    rows = []
    for number in numbers:
        dirty = measure(case, number, treated=treated, whole=whole)
        clean = measure("clean", number, treated=False, whole=whole)
        rows.append(
            [
                [[sums(table, area) for table in (new, old)] for area in (None, clear)]
                for (new, clear), (old, _) in zip(dirty, clean, strict=True)
            ]
        )
    everywhere, shared = np.transpose(rows, (2, 3, 0, 1, 4))
    show(case, *with_errors(change, *everywhere))
    if not np.array_equal(everywhere, shared):
        show("  same area", *with_errors(change, *shared))


def with_errors(function, *arrays):
    count = len(arrays[0])
    others = [function(*(np.delete(a, k, 0) for a in arrays)) for k in range(count)]
    return function(*arrays), np.std(others, axis=0) * np.sqrt(count - 1)


def change(fields, clean):
    new, old = biases(fields), biases(clean)
    return np.r_[new[:3] - old[:3], new[3] / old[3]]


def show(name, values, errors):
    terms = zip(("m", "c1", "c2"), values, errors, strict=False)
    text = "  ".join(f"{term} {v:+.4f} +- {e:.4f}" for term, v, e in terms)
    print(f"{name:14}{text}  weight {values[3]:.3f}", flush=True)


def time_the_search():
    """Print the CPU time of each step on four fields joined into one."""
    noise = SIGMA * np.random.default_rng(0).normal(size=(2 * SIDE, 2 * SIDE))
    parts = [Seeing().apply(skies(number, GALAXY_SETS)[0]) for number in range(4)]
    defects = [SIGMA * everything(np.random.default_rng(k)) for k in range(4)]
    for name, fields in ("clean", parts), ("all", np.add(parts, defects)):
        image = (np.block([[*fields[:2]], [*fields[2:]]]) + noise).astype(np.float32)
        options = {"psf": Seeing().image(), "checks": False}
        runs = [measure_image(image, **options).seconds for _ in range(2)]
        print(name, {step: round(min(r[step] for r in runs), 2) for step in runs[0]})


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--fields", type=int, default=12)
    parser.add_argument("--untreated", action="store_true", help="artefacts=False")
    parser.add_argument(
        "--whole", action="store_true", help="PSF from stars, and checks"
    )
    parser.add_argument("--lensed", action="store_true", help="m itself, not a change")
    parser.add_argument("--fresh", action="store_true")
    parser.add_argument("--speed", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ShapeletsWarning)
    if options.speed:
        return time_the_search()
    if options.fresh:
        for path in CACHE.glob("artefacts-*"):
            path.unlink()
    numbers, treated = range(options.fields), not options.untreated
    for case in options.cases or CASES:
        whole = options.whole or case == "all"
        if options.lensed:
            run = partial(measure, case, treated=treated, whole=whole, lensed=True)
            fields = [[sums(table) for table, _ in run(number)] for number in numbers]
            values, errors = with_errors(biases, np.array(fields))
            show(case, np.r_[values[:3], np.nan], errors)
        else:
            compare(case, numbers, treated=treated, whole=whole)


if __name__ == "__main__":
    main()

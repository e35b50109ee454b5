"""The whole pipeline where the PSF jumps or is wrongly given: docs/results/checks.rst.

Each crowded CatSim field is measured under opposite shears, with and without the
defect, on the same noise. Biases are the change from the field without it, over the
area that keeps its weight. Errors are from the scatter between fields.

    python benchmarks/psf_errors.py [CASE...]
"""

import os
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from coadd_scenes import (
    SHEAR,
    SIDE,
    SIGMA,
    Seeing,
    other_seeing,
    round_patch,
    skies,
    slanting_seam,
)
from scipy.spatial import KDTree

import astropy_shapelets as sh

FIELDS = {"clean": 24, "seam": 24, "patch": 8, "narrow": 3, "transposed": 3}


def pair(number):
    """Galaxies are sheared in place, so that the noise cancels between the two."""
    return skies(number // 2, 4, in_place=90 * (number % 2))


def noise(number):
    return np.random.default_rng([number, 3]).normal(0, SIGMA, (SIDE, SIDE))


@cache
def clean(number):
    results = (
        sh.measure_image(Seeing().apply(sky) + noise(number)) for sky in pair(number)
    )
    return [result.catalog for result in results]


def sums(table, rows):
    return [table[name][rows].sum() for name in ("e1", "e2", "r22")]


def report(name, rows, kept, alarms):
    """Print the biases from ``rows[field, sign, (with, without), (e1, e2, r)]``."""
    rows = np.array(rows)

    def biases(part):
        g = part[..., :2].sum(0) / part[..., 2:].sum(0)
        m = np.divide(*(g[0, :, 0] - g[1, :, 0])) - 1
        return m, *np.subtract(*g.mean(0))

    spread = np.std([biases(np.delete(rows, n, 0)) for n in range(len(rows))], axis=0)
    found = zip(
        ("m", "c1", "c2"), biases(rows), spread * (len(rows) - 1) ** 0.5, strict=True
    )
    text = ", ".join(f"{label} = {v:+.4f} +- {e:.4f}" for label, v, e in found)
    print(
        f"{name}: {text}; keeps {np.mean(kept):.1%} of its weight (least "
        f"{np.min(kept):.0%}); a check fails in {sum(alarms)} of {len(alarms)} runs",
        flush=True,
    )


def failed(table):
    return [check["name"] for check in table.meta["checks"] if not check["passed"]]


def jumps(name, outline):
    rows, kept, alarms, along = [], [], [], []
    for number in range(FIELDS[name]):
        rng = np.random.default_rng([number, 4])
        inside, other = outline(rng), other_seeing(rng)
        area = inside(*np.mgrid[:SIDE, :SIDE][::-1])
        # The other PSF's ellipticity has any angle, so c is taken along its jump.
        jump = complex(other.g1 - Seeing().g1, other.g2 - Seeing().g2)
        rows.append([])
        for sky, plain in zip(pair(number), clean(number), strict=True):
            image = np.where(area, other.apply(sky), Seeing().apply(sky))
            result = sh.measure_image(image + noise(number))
            tables, parts = (result.catalog, plain), []
            for table in tables:
                x, y = np.array(table["x"]), np.array(table["y"])
                lost = result._review.field.regions.doubtful.at(x, y)
                if result._review.wrong is not None:
                    lost = lost | result._review.wrong.at(x, y)
                parts.append(sums(table, inside(x, y) & ~lost))
            kept.append(parts[1][2] / sums(plain, inside(x, y))[2])
            alarms.append(bool(failed(result.catalog)))
            rows[-1].append(parts)
        rows[-1] = np.array(rows[-1])
        change = (rows[-1][:, 0, :2] / rows[-1][:, 0, 2:]).mean(0)
        change -= (rows[-1][:, 1, :2] / rows[-1][:, 1, 2:]).mean(0)
        along.append((complex(*change) * jump.conjugate()).real / abs(jump))
    report(name, rows, kept, alarms)
    print(f"  c along the jump {np.mean(along):+.4f} +- {sem(along):.4f}")


def sem(values):
    return np.std(values, ddof=1) / np.sqrt(len(values))


def supplied(name, psf):
    rows, alarms = [], []
    for number in range(FIELDS[name]):
        rows.append([])
        for sky, plain in zip(pair(number), clean(number), strict=True):
            table = sh.measure_image(
                Seeing().apply(sky) + noise(number), psf=psf
            ).catalog
            rows[-1].append([sums(each, slice(None)) for each in (table, plain)])
            alarms.append("supplied_psf" in failed(table))
    report(name, rows, np.divide(*np.moveaxis(np.array(rows)[..., 2], 2, 0)), alarms)


def false_alarms():
    """Compare with the same runs before the checks and the search for regions."""
    rows, kept, alarms, given = [], [], [], []
    for number in range(FIELDS["clean"]):
        rows.append([])
        for sky, table in zip(pair(number), clean(number), strict=True):
            plain = table
            if np.any(table["flags"] & sh.ShearFlag.UNCERTAIN_PSF) or failed(table):
                image = Seeing().apply(sky) + noise(number)
                plain = sh.measure_image(image, psf_regions=False, checks=False).catalog
                print(" ", number, table.meta["warnings"])
            rows[-1].append([sums(each, slice(None)) for each in (table, plain)])
            kept.append(rows[-1][-1][0][2] / rows[-1][-1][1][2])
            alarms.append(bool(table.meta["warnings"]))
        if number < FIELDS["clean"] // 3:
            image = Seeing().apply(sky) + noise(number)
            given.append(sh.measure_image(image, psf=Seeing().image()).warnings)
    report("clean", rows, kept, alarms)
    print(f"  given the true PSF, {sum(map(bool, given))} of {len(given)} runs warn")


def mosaic():
    """VST's g-band coadd, whose PSF jumps, against VISTA's Y band of the same sky."""
    folder = Path(os.environ["ASTROPY_SHAPELETS_DATA"]) / "vst_vista_mosaic"
    g, y = (sh.read_image(folder / f"{band}.fits") for band in "gY")
    result, other = sh.measure_image(g), sh.measure_image(y).catalog
    table, before = result.catalog, sh.measure_image(g, psf_regions=False, checks=False)
    print("g.fits:", result.shear, f"in {len(result.psf.pieces)} regions")
    old = before.catalog
    lost = result.psf.is_doubtful(old["x"], old["y"]) | result._review.wrong.at(
        old["x"], old["y"]
    )
    print(f"  keeps {old['r11'][~lost].sum() / old['r11'].sum():.0%} of its weight")
    print(f"  and {np.mean(~lost[old['r11'] != 0]):.0%} of its sources")
    pulls = []
    for axis in "xy":
        for strip in range(6):
            part = sh.mean_shear(table[table[axis] // 434 == strip])
            pulls += [part.g1 / part.g1_err, part.g2 / part.g2_err]
    print(f"  the worst of 12 strips is at {np.abs(pulls).max():.1f} sigma")
    for name, each in (("now", table), ("one smooth PSF", before.catalog)):
        print(f"  x < 430, {name}: {sh.mean_shear(each[each['x'] < 430])}")

    tree = KDTree(np.c_[other["x"], other["y"]])
    gap, row = tree.query(np.c_[table["x"], table["y"]])
    other = other[row]
    # Y says which are stars, so that g's own sizes play no part in choosing them.
    is_star = (gap < 2) & (other["snr"] > 60) & (np.abs(other["size"]) < 0.04)
    is_star &= (other["size"] != 0) & (table["size"] != 0) & (table["snr"] > 200)
    # The three brightest are saturated.
    is_star &= table["snr"] < 30_000
    stars = table[is_star & (table["flags"] & sh.ShearFlag.UNCERTAIN_PSF == 0)]
    place = np.c_[stars["x"], stars["y"]]
    local = np.median(stars["size"][KDTree(place).query(place, 5)[1]], axis=1)
    print(
        f"  {len(stars)} stars: median size {np.median(stars['size']):+.4f}, "
        f"{np.mean(np.abs(stars['size']) < 0.015):.0%} within 0.015; the median of "
        f"five neighbours is within {np.abs(local).max():.3f} everywhere"
    )
    both = (gap < 2) & (table["r11"] != 0) & (other["r11"] != 0)
    for name, rows in (("all", both), ("x < 430", both & (table["x"] < 430))):
        for i in "12":
            own = [t[f"e{i}"][rows] / t[f"r{i}{i}"][rows].sum() for t in (table, other)]
            change = np.subtract(*own)
            error = change.std() * np.sqrt(rows.sum())
            print(f"  g{i} less Y's, {name}: {change.sum():+.3f} +- {error:.3f}")


CASES = {
    "clean": false_alarms,
    "seam": lambda: jumps("seam", slanting_seam),
    "patch": lambda: jumps("patch", round_patch),
    "narrow": lambda: supplied("narrow", Seeing(0.9 * Seeing().fwhm).image()),
    "transposed": lambda: supplied("transposed", Seeing().image().T),
    "mosaic": mosaic,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", sh.ShapeletsWarning)  # They are counted from meta.
    print(f"Shear +-{SHEAR}")
    for case in sys.argv[1:] or CASES:
        CASES[case]()

"""Redraw the two validation figures of Refregier & Bacon (2003), and go beyond them.

    python benchmarks/paper_validation.py shear|seeing|faint|blended [-o FIGURE]

Every image goes through the whole pipeline on its own: sky, noise, detection, the PSF
from its stars, and a LinearShearEstimator trained on that image.

A field is four images with the same noise: shears of +g and -g, each with the galaxies
as drawn and turned by 90 degrees. Half the difference between the signs gives the
multiplicative bias and half their sum the additive one. Fields are independent, and
errors come from the scatter between them.
"""

import argparse
import warnings
from itertools import product

import numpy as np
from matplotlib.figure import Figure

from astropy_shapelets import InputError, measure_image, simulate_field

SHAPE = (768, 768)
PIXEL_SCALE = 0.24
# The paper's PSF ellipticities scatter by 0.05, which is twice their shear.
PSF_SCATTER = 0.025
# The paper tests one narrow bin about magnitude 22.5.
PAPER = {"spacing": 32, "galaxy_magnitudes": (22, 23)}
FAINT = {"spacing": 24, "galaxy_magnitudes": (21, 26)}
BLENDED = {"shear_positions": True, "margin": 40}


class Trial:
    """The sums over fields of one kind, and the warnings that they drew."""

    def __init__(self, shears, first_seed, seeing=0.6, **population):
        self.truth = np.array(shears, float)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            sums = [
                measure_field(first_seed + i, shear, seeing, population)
                for i, shear in enumerate(self.truth)
            ]
        self.warnings = [str(item.message) for item in caught]
        self.odd, self.even, self.response = np.moveaxis(sums, 1, 0)

    def slope(self, component):
        g = self.truth[:, component]
        return ratio(g * self.odd[:, component], g**2 * self.response[:, component])

    def offset(self, component):
        return ratio(self.even[:, component], self.response[:, component])

    def report(self):
        for i in (0, 1):
            (slope, slope_error), (c, c_error) = self.slope(i), self.offset(i)
            print(
                f"g{i + 1}: slope {slope:.4f} +- {slope_error:.4f}, "
                f"offset {c:+.5f} +- {c_error:.5f}"
            )
        print(f"{len(self.warnings)} warnings in {4 * len(self.truth)} images")


def measure_field(seed, shear, seeing, population):
    """Return the sums of e, odd and even in the shear, and of the response."""
    psf_shear = np.random.default_rng([seed, 1]).normal(0, PSF_SCATTER, 2)
    sums = np.zeros((3, 2))
    for sign, twin in product((1, -1), (False, True)):
        field = simulate_field(
            SHAPE,
            seed=seed,
            shear=sign * shear,
            rotate=twin,
            pixel_scale=PIXEL_SCALE,
            psf_fwhm=seeing / PIXEL_SCALE,
            psf_shear=psf_shear,
            **population,
        )
        table = measure_image(field.data, method="linear").catalog
        e = np.array([table["e1"].sum(), table["e2"].sum()])
        sums += [sign * e, e, [table["r11"].sum(), table["r22"].sum()]]
    return sums


def ratio(top, bottom):
    """Return the ratio of two sums over fields, and its error."""
    value = top.sum() / bottom.sum()
    scatter = np.std(top - value * bottom, ddof=1)
    return value, scatter * np.sqrt(len(top)) / bottom.sum()


def against_shear(ax, fields):
    steps = np.linspace(0, 0.05, 11)
    shears = np.tile(np.column_stack([steps, np.roll(steps, 5)]), (fields or 1, 1))
    trial = Trial(shears, 0, **PAPER)
    trial.report()
    ax.plot([0, 0.05], [0, 0.05], color="0.6", linewidth=1)
    for i, marker in enumerate("ox"):
        label = "$g_{}$: slope {:.3f} ± {:.3f}".format(i + 1, *trial.slope(i))
        measured = trial.odd[:, i] / trial.response[:, i]
        ax.plot(shears[:, i], measured, marker, fillstyle="none", label=label)
    ax.set(xlabel="input shear", ylabel="recovered shear")


def against_seeing(ax, fields):
    ax.axhline(0.05, color="0.6", linewidth=1, label="input")
    for step, seeing in enumerate(np.arange(2, 9) / 10):
        name = f'{seeing:.1f}" ({seeing / PIXEL_SCALE:.2f} px)'
        try:
            trial = Trial(
                [(0, 0.05)] * (fields or 4), 1000 * (step + 1), seeing, **PAPER
            )
        except InputError as error:
            print(f"{name}: refused: {error}", flush=True)
            continue
        slope, error = trial.slope(1)
        c, c_error = trial.offset(0)
        warned = any("undersampled" in message for message in trial.warnings)
        print(
            f"{name}: slope {slope:.4f} +- {error:.4f}, g1 {c:+.4f} +- {c_error:.4f}"
            + (", warns of undersampling" if warned else ""),
            flush=True,
        )
        style = {"mfc": "white", "label": "warns of undersampling"} if warned else {}
        ax.errorbar(seeing, 0.05 * slope, 0.05 * error, fmt="o", color="C0", **style)
    ax.set(xlabel="seeing (arcsec)", ylabel="recovered $g_2$")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("test", choices=["shear", "seeing", "faint", "blended"])
    parser.add_argument("-o", "--output", help="where to save a figure")
    parser.add_argument("--fields", type=int, help="fields at each point")
    options = parser.parse_args()
    if options.test in ("faint", "blended"):
        population = FAINT if options.test == "faint" else BLENDED
        Trial([(0.04, -0.04)] * (options.fields or 20), 10_000, **population).report()
        return
    figure = Figure(figsize=(4.8, 4), layout="constrained")
    ax = figure.subplots()
    (against_shear if options.test == "shear" else against_seeing)(ax, options.fields)
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    ax.legend(entries.values(), entries.keys())
    figure.savefig(options.output or f"paper_{options.test}.png")


if __name__ == "__main__":
    main()

"""Measure the flux and width of lines that are not Gaussian, over many noises.

Run ``python benchmarks/line_shapes.py``. The truth is the sum over the noiseless line.
"""

import warnings

import numpy as np
from astropy import units as u
from astropy.modeling.models import Gaussian1D
from astropy.nddata import StdDevUncertainty
from scipy.ndimage import gaussian_filter1d
from specutils import Spectrum

from astropy_shapelets import decompose_line

DRAWS, NOISE = 12, 0.2
WAVE, STEP = np.linspace(6500, 6630, 261, retstep=True)
LINES = {
    "one peak": Gaussian1D(5, 6563, 3)(WAVE),
    "two peaks": (Gaussian1D(10, 6556, 2) + Gaussian1D(9, 6570, 2))(WAVE),
    "two horns": gaussian_filter1d(
        np.where(abs(WAVE - 6563) < 15, 5 + 5 * ((WAVE - 6563) / 15) ** 2, 0), 2
    ),
    "broad wings": (Gaussian1D(10, 6563, 1.5) + Gaussian1D(1, 6563, 15))(WAVE),
}


def measure(values, continuum):
    errors = StdDevUncertainty(np.full(WAVE.shape, NOISE))
    spectrum = Spectrum(values * u.Jy, WAVE * u.AA, uncertainty=errors)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        line = decompose_line(spectrum, continuum=continuum)
    found = line.flux, line.width, line.flux_err, line.width_err
    return [*(each.value for each in found), len(said)]


def main():
    rng = np.random.default_rng(0)
    for name, values in LINES.items():
        offsets = WAVE - np.average(WAVE, weights=values)
        truth = values.sum() * STEP, np.average(offsets**2, weights=values) ** 0.5
        for continuum, level in ((None, 0), (1, WAVE / 300)):
            draws = rng.normal(values + level, NOISE, (DRAWS, len(WAVE)))
            found = np.array([measure(each, continuum) for each in draws])
            ratios, pulls = found[:, :2] / truth, (found[:, :2] - truth) / found[:, 2:4]
            mean, error = ratios.mean(0), ratios.std(0, ddof=1) / np.sqrt(DRAWS)
            rms = np.sqrt(np.mean(pulls**2, axis=0))
            print(
                f"{name:12} continuum={continuum!s:5} flux {mean[0]:.3f} +- "
                f"{error[0]:.3f}, width {mean[1]:.3f} +- {error[1]:.3f}; rms pulls "
                f"{rms[0]:.1f}, {rms[1]:.1f}; {found[:, 4].sum():.0f} warnings",
                flush=True,
            )


if __name__ == "__main__":
    main()

"""Measure [O III] 5008 in the SDSS spectrum, and compare with the survey.

Usage: python benchmarks/oxygen_line.py   (reads ASTROPY_SHAPELETS_DATA)
"""

import os
from pathlib import Path

import numpy as np
from astropy import constants
from astropy import units as u
from astropy.io import fits
from astropy.nddata import InverseVariance
from specutils import Spectrum

from astropy_shapelets import decompose_line

UNIT = u.Unit("1e-17 erg / (s cm2 Angstrom)")
LIGHT = constants.c.to_value("km/s")


def main():
    (path,) = Path(os.environ["ASTROPY_SHAPELETS_DATA"], "sdss_spectrum").glob("*.fits")
    data, lines = fits.getdata(path, "COADD"), fits.getdata(path, "SPZLINE")
    (row,) = lines[np.abs(lines["LINEWAVE"] - 5008.2) < 0.1]
    center = row["LINEWAVE"] * (1 + float(fits.getdata(path, "SPECOBJ")["Z"][0]))
    line_fit = row["LINEWAVE"] * (1 + float(row["LINEZ"]))
    wave = 10 ** data["loglam"].astype(float)
    print(f"SPZLINE's Gaussian has sigma {row['LINESIGMA']:.0f} km/s")
    print("Our centroid minus each of four others, in km/s")
    print("half-width  n_max  chi2/dof  flux/sum  pixels  model  redshift  SPZLINE")
    for half in (12, 15, 20, 25):
        distance = abs(wave - center)
        inside, sides = distance < half, (distance > half) & (distance < half + 12)
        flux, model = (
            (v - np.polyval(np.polyfit(wave[sides], v[sides], 1), wave))[inside]
            for v in (data["flux"], data["model"])
        )
        x, step = wave[inside], np.gradient(wave)[inside]
        errors = InverseVariance(data["ivar"][inside])
        line = decompose_line(
            Spectrum(flux=flux * UNIT, spectral_axis=x * u.AA, uncertainty=errors)
        )
        others = [np.average(x, weights=v * step) for v in (flux, model)]
        offsets = LIGHT * (line.centroid.value / np.r_[others, center, line_fit] - 1)
        print(
            f"{half:10d} {line.n_max:6d} {line.meta['chi2'] / line.meta['dof']:9.2f}",
            f"{line.flux.value / (flux @ step):9.3f}",
            *(f"{offset:+7.0f}" for offset in offsets),
        )


if __name__ == "__main__":
    main()

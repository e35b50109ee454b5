"""
Judging a real mosaic by its checks
===================================

A wrong PSF gives a catalogue that looks just like a right one. This tutorial measures a
real survey image that has a fault, and shows how the checks find it.

The image is ``inst/extdata/MultiBand/g.fits`` in Aaron Robotham's `ProFound
<https://github.com/asgr/ProFound>`_, probably from the VLT Survey Telescope. Save it as
``data/vst_vista_mosaic/g.fits``, or set ``ASTROPY_SHAPELETS_DATA`` to a folder that
stands for ``data``. No lens is known there, so the shear should be zero to about 0.01.
"""

# %%
# Trusting the image
# ------------------
# First we turn off all that is meant for real images: one smooth PSF is fitted to the
# stars, nothing is masked, and nothing is checked. We take the mean shear in strips.
# A cut on position is the one kind that may be made by indexing the table.

import os
import textwrap
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from astropy.io import fits

import astropy_shapelets as sh
from astropy_shapelets import plot

folder = Path(os.environ.get("ASTROPY_SHAPELETS_DATA", "data"))
image = fits.getdata(folder / "vst_vista_mosaic" / "g.fits")
# A result keeps its warnings, and we shall read them there.
warnings.simplefilter("ignore", sh.ShapeletsWarning)


def print_strips(table):
    for left, right in [(0, 430), (430, 860), (860, 1730), (1730, 2600)]:
        strip = table[(table["x"] >= left) & (table["x"] < right)]
        print(f"x from {left:4} to {right:4}: {sh.mean_shear(strip)}")


trusting = sh.measure_image(image, artefacts=False, psf_regions=False, checks=False)
print_strips(trusting.catalog)

# %%
# The first strip has a shear of 0.1, at over three sigma. That is as much as a massive
# cluster gives, and it is false.
#
# What the stars say
# ------------------
# Now we measure the image with the default settings, and read the warnings.

result = sh.measure_image(image)
for message in result.warnings:
    print(textwrap.fill(message, 88, initial_indent="* ", subsequent_indent="  "))

# %%
# The check ``psf_seams`` says that the PSF jumps. This image is a sum of exposures, and
# wherever one of them ends, the mixture of their PSFs changes. No polynomial can follow
# that. The pipeline has grouped the stars into regions, and fitted each on its own.

y, x = np.mgrid[: image.shape[0] : 8, : image.shape[1] : 8]
stars = result.psf.stars[result.psf.stars["used"]]
figure, axes = plt.subplots(1, 2, figsize=(11, 4.8), layout="constrained")
axes[0].pcolormesh(x, y, result.psf.region_at(x, y), cmap="Pastel2", vmax=8)
axes[0].contourf(x, y, result.psf.is_doubtful(x, y), [0.5, 1], colors="k", alpha=0.15)
dots = axes[0].scatter(stars["x"], stars["y"], c=stars["radius"], edgecolors="k")
figure.colorbar(dots, label="star's radius (pixels)")
axes[0].set(title="Regions, and the doubt between them (shaded)", aspect="equal")
axes[0].set(xlabel="x (pixels)", ylabel="y (pixels)")
_ = plot.plot_psf_whiskers(result.psf, ax=axes[1])

# %%
# At the left edge the stars are sharper, and they point another way. Between two stars
# on opposite sides, the seam could be anywhere, so galaxies in the shaded bands get no
# weight. Nor do those in places where the PSF still does not match the stars, which the
# check ``psf_misfit`` counts. With that, the false shear is gone:

print_strips(result.catalog)
lost = np.mean(result.catalog["flags"] & sh.ShearFlag.UNCERTAIN_PSF > 0)
print(f"{lost:.0%} of the sources were given up")

# %%
# What was masked
# ---------------
# `~astropy_shapelets.Measurement.mask_reasons` tells why each pixel was left out. The
# streaks beside the seam at x = 860 are taken for trails, and bright stars have halos.

reasons = result.mask_reasons
_, ax = plt.subplots(figsize=(6.5, 6), layout="constrained")
noise = result.catalog.meta["noise_rms"]
binned = image.reshape(650, 4, 650, 4).mean(axis=(1, 3)) / noise
ax.imshow(binned, origin="lower", extent=(0, 2600) * 2, cmap="gray_r", vmin=-1, vmax=2)
for reason in sh.MaskReason:
    rows, columns = np.nonzero(reasons & reason)
    if len(rows):
        label = f"{reason.name}: {len(rows)} pixels"
        some = slice(None, None, len(rows) // 3000 + 1)
        ax.plot(columns[some], rows[some], ".", markersize=2, label=label)
ax.set(xlabel="x (pixels)", ylabel="y (pixels)")
_ = ax.legend(loc="lower right", markerscale=5)

# %%
# The verdict
# -----------
# A check passes if its value is smaller in size than its limit. :doc:`/checks` says
# what each one tests.

result.checks["name", "value", "limit", "passed"].pprint(max_lines=-1)

# %%
# The shear's own error is from the galaxies' shapes. The PSF's error comes on top: a
# share of the shear, and an offset.

print(result.shear)
print("from the PSF: {m:.1%} and {c:.4f}".format(**result.psf_error))

# %%
# So can we publish it?
#
# - The checks that failed have been acted on. They cost area, and what is left is safe.
# - The PSF's size and shape agree with the stars', and no null test finds a pattern. If
#   one of *those* failed, nothing would have been mended, and we should stop.
# - The warning about the noise stands. This file was compressed with loss, which makes
#   its noise hard to tell from faint galaxies. The shear could be too large or too
#   small by the share that the warning gives. That cannot make a shear where there is
#   none, but for a mass we should go back to the uncompressed image.
#
# All of this is on one page, which ``astropy-shapelets measure --plot`` also writes.

_ = plot.plot_summary(result, figure=plt.figure(figsize=(17, 14)))
plt.show()

"""Where the command line's time goes, and how it scales with the image.

``steps`` splits the CPU time on a 2048 x 4096 chip. ``scale`` runs the command on
square images, and gives its time for each pixel and its peak memory (Linux).
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.convolution import convolve
from astropy.io import fits
from photutils.background import Background2D
from photutils.segmentation import SourceCatalog, detect_sources, make_2dgaussian_kernel
from threadpoolctl import threadpool_limits

from astropy_shapelets import measure_image, read_image, simulate_field

TILE = 2048


def write_image(path, shape, *, planes=False):
    """Repeat one field's sources under fresh noise, a strip at a time."""
    sources = simulate_field((TILE, TILE), seed=1, shear=(0.02, 0)).noiseless
    rng = np.random.default_rng(2)
    data = np.empty(shape, np.float32)
    for start in range(0, shape[0], TILE):
        strip = data[start : start + TILE]
        strip[:] = np.tile(sources, -(-shape[1] // TILE))[: len(strip), : shape[1]]
        strip += 1000 + np.sqrt(1025 + strip) * rng.standard_normal(strip.shape, "f4")
    hdus = [fits.PrimaryHDU(), fits.ImageHDU(data, name="SCI")]
    if planes:
        hdus.append(fits.ImageHDU(np.full(shape, 1 / 1025, "f4"), name="WHT"))
        hdus.append(fits.ImageHDU(np.zeros(shape, "i2"), name="DQ"))
        hdus[-1].data[:, 300::700] = 1
    fits.HDUList(hdus).writeto(path, overwrite=True)


def cpu_seconds(function):
    start = time.process_time()
    result = function()
    return time.process_time() - start, result


def run(*arguments):
    """Return a Python process's CPU seconds, wall seconds and peak memory in GB."""
    start = time.perf_counter()
    one_thread = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    # A fresh launcher, since a child's peak memory starts from its parent's.
    launcher = (
        "import resource, subprocess, sys\n"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)\n"
        "usage = resource.getrusage(resource.RUSAGE_CHILDREN)\n"
        "print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss)"
    )
    command = [sys.executable, "-c", launcher, sys.executable, *map(str, arguments)]
    cpu, peak = map(
        float, subprocess.check_output(command, env=os.environ | one_thread).split()
    )
    return cpu, time.perf_counter() - start, peak * 1024 / 1e9


def photutils_recipe(data):
    """Background, detection and positions, as photutils' guide does them."""
    sky = Background2D(data, 64)
    data = data - sky.background
    smooth = convolve(data, make_2dgaussian_kernel(3.0, size=5))
    segments = detect_sources(smooth, 1.5 * sky.background_rms, 10)
    return SourceCatalog(data, segments, convolved_data=smooth).centroid


def report_steps(folder, repeats=3):
    path = folder / "chip.fits"
    write_image(path, (4096, 2048))
    trials = []
    for _ in range(repeats):
        reading, image = cpu_seconds(lambda: read_image(path))
        data = fits.getdata(path)
        result = measure_image(data)
        writing, _ = cpu_seconds(
            lambda r=result: r.write(folder / "out.asdf", overwrite=True)
        )
        peer, _ = cpu_seconds(lambda d=image.data: photutils_recipe(d))
        trials.append(
            {"read": reading, **result.seconds, "write": writing, "peer": peer}
        )
    best = {step: min(trial[step] for trial in trials) for step in trials[0]}
    peer = best.pop("peer")
    print(f"2048 x 4096, {len(result.catalog)} sources; CPU seconds, best of {repeats}")
    for step, seconds in best.items():
        print(f"  {step:12}{seconds:6.2f}")
    finding = best["background"] + best["detection"]
    own = sum(best.values()) - finding
    print(f"  background and detection {finding:.2f}, all other steps {own:.2f}")
    print(f"  photutils' own recipe for background and detection {peer:.2f}")
    for title, arguments in {
        "import astropy_shapelets": ("-c", "import astropy_shapelets"),
        "import ShearEstimator": ("-c", "from astropy_shapelets import ShearEstimator"),
        "import measure_files": ("-c", "from astropy_shapelets import measure_files"),
        "the whole command": (
            "-m",
            "astropy_shapelets",
            "measure",
            path,
            "-o",
            folder / "out.asdf",
            "--overwrite",
        ),
    }.items():
        print(f"  {title:26}{min(run(*arguments)[0] for _ in range(repeats)):6.2f}")


def report_scale(folder, options):
    print("side  CPU s  wall s  CPU s/Mpixel  peak GB")
    for side in options.sides:
        write_image(folder / "image.fits", (side, side), planes=options.planes)
        cpu, wall, peak = run(
            *("-m", "astropy_shapelets", "measure", folder / "image.fits"),
            *("-o", folder / "out.asdf", "--overwrite", "--threads", options.threads),
        )
        print(f"{side:5}{cpu:7.1f}{wall:7.1f}{cpu / side**2 * 1e6:12.2f}{peak:10.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("report", choices=["steps", "scale"])
    parser.add_argument("--sides", type=int, nargs="+", default=[4096, 13000])
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--planes", action="store_true", help="add a weight and a mask")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
        if options.report == "steps":
            report_steps(Path(name))
        else:
            report_scale(Path(name), options)


if __name__ == "__main__":
    main()

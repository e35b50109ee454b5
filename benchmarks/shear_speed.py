"""The speed and memory of ShearEstimator.measure.

    python benchmarks/shear_speed.py [peers] [scale] [threads]

"peers" compares CPU time on one thread with AnaCal's and with one FFT there and back.
"scale" measures memory-mapped images of 4k and 13k pixels a side, each in a process of
its own. "threads" compares elapsed time on one core and two; run it on an idle machine.
"""

import subprocess
import sys
import tempfile
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
from scipy import fft
from threadpoolctl import threadpool_limits

from astropy_shapelets import ShearEstimator, build_psf, simulate_field

SHAPE, SIGMA, ROUNDS = (1024, 1024), 32.0, 15
# About 700 galaxies stand above the S/N floor.
FIELD = {"seed": 1, "source_noise": False, "galaxy_density": 120}


def side_by_side(jobs, clock=time.process_time, rounds=ROUNDS):
    """Return each job's best time, taking turns so that they share any load."""
    times = {name: [] for name in jobs}
    for _ in range(rounds + 1):
        for name, job in jobs.items():
            start = clock()
            job()
            times[name].append(clock() - start)
    return {name: min(values[1:]) for name, values in times.items()}


def against_peers():
    import peers

    field = simulate_field(SHAPE, **FIELD)
    varied = simulate_field(SHAPE, psf_variation=0.03, star_density=10, **FIELD)
    psf, single = field.psf_image(), field.data.astype(np.float32)
    constant = ShearEstimator(psf, noise="white").train(field.data, error=SIGMA)
    varying = ShearEstimator(build_psf(varied.data, error=SIGMA, degree=2))
    varying.train(varied.data, error=SIGMA)
    times = side_by_side(
        {
            "AnaCal": lambda: peers.run_anacal(field.data, psf, SIGMA, seed=1),
            "constant PSF, white": lambda: constant.measure(field.data, error=SIGMA),
            "varying PSF, auto": lambda: varying.measure(varied.data, error=SIGMA),
            "FFT and back": lambda: fft.irfft2(fft.rfft2(single)),
        }
    )
    print(f"{len(constant.measure(field.data, error=SIGMA))} peaks")
    for name, seconds in times.items():
        print(
            f"{name:22s} {seconds * 1e3:7.1f} ms"
            f"   AnaCal / this {times['AnaCal'] / seconds:5.1f}"
            f"   this / FFT {seconds / times['FFT and back']:5.1f}"
        )
    for name in ("ShearEstimator", None):
        line = "import astropy_shapelets" + (
            f"; astropy_shapelets.{name}" if name else ""
        )
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", line], check=True)
        print(f"{line}: {time.perf_counter() - start:.2f} s")


def write_mosaic(path, field, side):
    """Repeat a field's sources over a large file, with fresh noise."""
    image = np.lib.format.open_memmap(path, "w+", np.float32, (side, side))
    strip = np.tile(field.noiseless, (1, -(-side // SHAPE[1])))[:, :side]
    rng = np.random.default_rng(0)
    for start in range(0, side, SHAPE[0]):
        rows = image[start : start + SHAPE[0]]
        rows[:] = strip[: len(rows)] + SIGMA * rng.standard_normal(
            rows.shape, np.float32
        )
    image.flush()


def measure_mapped(path, psf):
    image, estimator = np.load(path, mmap_mode="r"), ShearEstimator(psf)
    with threadpool_limits(1):
        estimator.measure(image[:1024, :1024], error=SIGMA)
        start = time.process_time()
        estimator.measure(image, error=SIGMA)
        seconds = time.process_time() - start
        tracemalloc.start()
        table = estimator.measure(image, error=SIGMA)
    return (
        seconds / image.size * 1e9,
        tracemalloc.get_traced_memory()[1] / 1e6,
        len(table),
    )


def scale():
    field = simulate_field(SHAPE, **FIELD)
    with tempfile.TemporaryDirectory() as folder:
        for side in (4096, 13000):
            path = Path(folder) / f"{side}.npy"
            write_mosaic(path, field, side)
            with ProcessPoolExecutor(1) as pool:
                job = pool.submit(measure_mapped, path, field.psf_image())
            print(
                "{}: {:.1f} ns a pixel, {:.0f} MB allocated at most, {} peaks".format(
                    side, *job.result()
                )
            )


def _transform_in_threads(image, count):
    with ThreadPoolExecutor(count) as pool:
        list(pool.map(lambda _: fft.irfft2(fft.rfft2(image)).size, range(64)))


def threads():
    field = simulate_field(SHAPE, **FIELD)
    image = np.tile(field.noiseless, (4, 4))
    image += np.random.default_rng(0).normal(0, SIGMA, image.shape)
    single = field.data.astype(np.float32)
    ffts = {n: lambda n=n: _transform_in_threads(single, n) for n in (1, 2)}
    times = side_by_side(ffts, time.perf_counter)
    print(f"plain FFTs, the machine's limit: {times[1] / times[2]:.2f} x faster")
    for noise in ("white", "auto"):
        estimator, tables = ShearEstimator(field.psf_image(), noise=noise), {}

        def job(count, estimator=estimator, tables=tables):
            tables[count] = estimator.measure(image, error=SIGMA, threads=count)

        times = side_by_side(
            {1: lambda: job(1), 2: lambda: job(2)}, time.perf_counter, 12
        )
        same = np.array_equal(tables[1].as_array(), tables[2].as_array())
        print(
            f"noise={noise}: two threads are {times[1] / times[2]:.2f} x faster; "
            f"identical: {same}"
        )


if __name__ == "__main__":
    parts = {"peers": against_peers, "scale": scale, "threads": threads}
    with threadpool_limits(1):
        for part in sys.argv[1:] or parts:
            parts[part]()

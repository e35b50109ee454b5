"""Time `decompose_stamps` against ``galsim.Shapelet.fit``, in CPU time on one thread.

Run ``python benchmarks/stamp_speed.py``.
"""

import argparse
import time
from functools import partial

import galsim
import numpy as np
from threadpoolctl import threadpool_limits

from astropy_shapelets import Shapelet2D, decompose_stamps

SIZE = 48


def make_stamps(count, rng):
    """Return noisy exponential galaxies, with the centre and scale of each."""
    center = (SIZE - 1) / 2 + rng.uniform(-2, 2, (count, 2))
    beta = rng.uniform(2, 4, count)
    y, x = np.mgrid[:SIZE, :SIZE]
    stamps = rng.normal(0, 0.01, (count, SIZE, SIZE))
    for stamp, (x_0, y_0), scale in zip(stamps, center, beta, strict=True):
        stamp += np.exp(-np.hypot(x - x_0, 1.3 * (y - y_0)) / scale)
    return stamps, center, beta


def fit_with_galsim(stamps, center, beta, n_max):
    images = [galsim.Image(stamp, xmin=0, ymin=0, scale=1) for stamp in stamps]
    places = [galsim.PositionD(*place) for place in center]
    start = time.process_time()
    fits = [
        galsim.Shapelet.fit(scale, n_max, image, center=place)
        for image, place, scale in zip(images, places, beta, strict=True)
    ]
    return time.process_time() - start, fits


def median_time(work):
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return np.median(times)


def largest_difference(ours, theirs, center, beta):
    """Compare the two codes' models on a few stamps, as a share of the peak."""
    y, x = np.mgrid[:SIZE, :SIZE]
    worst = 0.0
    for square, fit, (x_0, y_0), scale in zip(
        ours[:20], theirs, center, beta, strict=False
    ):
        image = galsim.ImageD(SIZE, SIZE, xmin=0, ymin=0, scale=1)
        fit.drawImage(image, center=galsim.PositionD(x_0, y_0), method="no_pixel")
        model = Shapelet2D.from_coefficients(square, x_0=x_0, y_0=y_0, beta=scale)
        worst = max(worst, np.abs(model(x, y) - image.array).max() / image.array.max())
    return worst


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    count = parser.parse_args().count
    rng = np.random.default_rng(1)
    stamps, center, beta = make_stamps(count, rng)
    cases = {
        "overlap integrals": {"method": "overlap"},
        "least squares": {},
        "least squares, integrated pixels": {"integrate_pixels": True},
        "least squares, error maps and masks": {
            "error": rng.uniform(0.01, 0.02, stamps.shape),
            "mask": rng.random(stamps.shape) < 0.02,
        },
    }
    for n_max in (6, 10):
        peer, theirs = fit_with_galsim(stamps, center, beta, n_max)
        print(f"order {n_max}, {count} stamps: GalSim {peer:.2f} s")
        run = partial(decompose_stamps, stamps, n_max=n_max, beta=beta, center=center)
        for name, options in cases.items():
            ours = median_time(partial(run, **options))
            print(f"  {name:38}{ours:7.3f} s{peer / ours:7.1f} x")
        difference = largest_difference(run(), theirs, center, beta)
        print(f"  models differ by {difference:.1e} of the peak")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

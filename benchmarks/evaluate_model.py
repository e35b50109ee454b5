"""Time Shapelet2D at order 10 on 256 x 256 pixels against GalSim's drawImage.

Usage: python benchmarks/evaluate_model.py
"""

import time

import galsim
import numpy as np
from threadpoolctl import threadpool_limits

from astropy_shapelets import Shapelet2D

SIZE, ORDER, BETA = 256, 10, 20.0


def cpu_time(work):
    """Return the least CPU time of one call, over five batches of ten."""
    times = []
    for _ in range(5):
        start = time.process_time()
        for _ in range(10):
            work()
        times.append((time.process_time() - start) / 10)
    return min(times)


def main():
    bvec = np.random.default_rng(0).normal(size=galsim.Shapelet.size(ORDER))
    profile = galsim.Shapelet(BETA, ORDER, bvec)
    middle = (SIZE - 1) / 2
    model = Shapelet2D.from_galsim(profile, x_0=middle, y_0=middle)
    y, x = np.indices((SIZE, SIZE), float)
    image = galsim.ImageD(SIZE, SIZE, scale=1)
    theirs = cpu_time(lambda: profile.drawImage(image, method="no_pixel"))
    error = np.abs(model(x, y) - image.array).max() / np.abs(image.array).max()
    print(f"GalSim drawImage: {theirs * 1e3:.2f} ms; the images differ by {error:.0e}")
    turned = x + 0.1 * y, y - 0.1 * x
    for name, points in [("a grid", (x, y)), ("a rotated grid", turned)]:
        ours = cpu_time(lambda points=points: model(*points))
        print(f"Shapelet2D on {name}: {ours * 1e3:.2f} ms, {theirs / ours:.1f} x")


if __name__ == "__main__":
    galsim.set_omp_threads(1)
    with threadpool_limits(1):
        main()

"""Time and memory of the statistics of a catalogue that is never in memory.

Usage: python benchmarks/large_catalog.py FOLDER [--rows 3e6 3e7] [--tasks mean map]

It writes a dataset of each size into FOLDER, at 80 bytes a row, unless that is there.
Each task then runs in a process of its own.
"""

import argparse
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import QTable

import astropy_shapelets as sh

# Sources on a tile one degree square, as in a deep survey; and the shear of them all.
ROWS_PER_TILE, SHEAR = 100_000, 0.01


def tiles(rows):
    count = rows // ROWS_PER_TILE
    side = int(np.ceil(np.sqrt(count)))
    for number in range(count):
        rng = np.random.default_rng(number)
        x, y = rng.random((2, ROWS_PER_TILE))
        dec = number // side - side / 2 + y
        tile = QTable({"ra": (number % side + x) * u.deg, "dec": dec * u.deg})
        tile["x"], tile["y"] = 18000 * x, 18000 * y
        noise = rng.normal(size=(6, ROWS_PER_TILE))
        tile["r11"], tile["r22"] = 1 + noise[:2]
        tile["r12"], tile["r21"] = noise[2:4]
        tile["e1"], tile["e2"] = 0.4 * noise[4] + SHEAR, 0.4 * noise[5]
        tile["image"] = f"tile{number}.fits"
        tile.meta = {"frame": "sky", "method": "calibrated", "beta": 3.0}
        yield tile


def shape_and_mean(grid):
    return f"{grid.g1.shape} cells, g1 = {np.nanmean(grid.g1):.4f}"


def stack(dataset):
    rng = np.random.default_rng(0)
    side, count = np.sqrt(len(dataset) / ROWS_PER_TILE), len(dataset) // 10_000
    lenses = SkyCoord(*side * (rng.random((2, count)) - [[0], [0.5]]), unit="deg")
    bins = np.geomspace(0.2, 2, 9) * u.Mpc
    profile = sh.excess_surface_density(
        dataset, lenses, z_lens=0.3, z_source=1, bins=bins
    )
    return f"{count} lenses, {profile['n_sources'].sum()} pairs"


TASKS = {
    "mean": sh.mean_shear,
    "map": lambda dataset: shape_and_mean(sh.shear_map(dataset)),
    "smoothed": lambda dataset: shape_and_mean(
        sh.shear_map(dataset, smoothing=3 * u.arcmin)
    ),
    "mass": lambda dataset: (
        sh.mass_map(dataset, smoothing=3 * u.arcmin, n_random=50).noise.shape
    ),
    "stack": stack,
}


def run(task, path, rows):
    start = time.process_time()
    if task == "write":
        result = len(sh.write_dataset(tiles(rows), path))
    else:
        result = TASKS[task](sh.read_dataset(path))
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"{rows:9} rows  {task:9}{seconds:6.1f} s {1e6 * seconds / rows:5.2f} us/row"
        f"{peak:6.0f} MB  {result}",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", nargs="+", type=float, default=[3e6, 1e7, 3e7])
    parser.add_argument("--tasks", nargs="*", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    for rows in map(int, options.rows):
        path = options.folder / str(rows)
        if options.child:
            return run(options.child, path, rows)
        for task in ["write"] * (not path.exists()) + options.tasks:
            words = [options.folder, "--rows", str(rows), "--child", task]
            subprocess.run([sys.executable, __file__, *words], check=True)


if __name__ == "__main__":
    main()

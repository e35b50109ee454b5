"""Train the weights that ShearEstimator starts from, and print their table.

    python benchmarks/default_weights.py > weights.txt

The result belongs in astropy_shapelets/shear/default_weights.txt. The
fields span seeing, depth, crowding and galaxy size, and share no seed with the other
benchmarks.
"""

import sys

import numpy as np

from astropy_shapelets import (
    ShearEstimator,
    SimulatedPSF,
    draw_population,
    render_population,
)
from astropy_shapelets.shear.weights import Moments

SHAPE = (1024, 1024)
ORDERS = (2, 4, 6)
N_FIELDS = 120
# Each rendering is used at these noise levels, in electrons.
DEPTHS = (14.0, 32.0)


def main():
    rng = np.random.default_rng(20030101)
    sums = {}
    for field in range(N_FIELDS):
        psf = SimulatedPSF(rng.uniform(2.8, 4.2), (0, 0), index=rng.uniform(2.5, 4.5))
        layout = (
            {"galaxy_density": rng.uniform(30, 90)} if field % 2 else {"spacing": 38}
        )
        population = draw_population(SHAPE, seed=rng, star_density=2, **layout)
        population["half_light_radius"] *= rng.uniform(0.55, 1.1)
        image, _ = render_population(population, SHAPE, psf=psf)
        for sigma in DEPTHS:
            data = image + rng.normal(0, sigma, SHAPE)
            for n_max in ORDERS:
                estimator = ShearEstimator(psf.image(0, 0), n_max=n_max, noise="white")
                state = estimator.train(data, error=sigma)._get_state()
                moments = Moments(**state["training"])
                sums[n_max] = sums[n_max] + moments if n_max in sums else moments

    columns = []
    for n_max, moments in sums.items():
        quadrupole = np.zeros_like(ShearEstimator(psf.image(0, 0), n_max=n_max).weights)
        quadrupole[..., 0] = 1
        # Counted down, so that the weights stay smooth enough for other surveys.
        cautious = Moments(moments.covariance, moments.response, moments.count // 8)
        weights = cautious.best_weights(quadrupole)
        # In this scale the mean square of e equals the mean response.
        flat = weights.ravel()
        weights *= flat @ moments.response / (flat @ moments.covariance @ flat)
        columns.append(weights.reshape(-1, weights.shape[-1]))
    header = "One row a bin. Columns: the modes for n_max = 2 (1), 4 (4) and 6 (5)."
    np.savetxt(sys.stdout, np.hstack(columns), fmt="%8.2f", header=header)


if __name__ == "__main__":
    main()

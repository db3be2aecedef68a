import jax
import numpy as np
from scipy import optimize

from safelqr_jax.numerics.boxes import nearest_in_box


def test_the_nearest_point_of_a_box_fits_as_well_as_bounded_least_squares():
    """Three directions are unknown, and the others are known to as many as six digits."""
    random, ones, gaps = np.random.default_rng(0), np.ones(7), []
    with jax.enable_x64(True):
        nearest = jax.jit(nearest_in_box)
        for _ in range(200):
            axes = np.linalg.qr(random.normal(size=(7, 7)))[0]
            sizes = np.r_[1, 2, 3, 10 ** random.uniform(-6, 0, 4)]
            centre = random.uniform(-1, 1, 7) + axes @ (sizes * random.normal(size=7))
            found = np.asarray(nearest(centre, axes * sizes**2 @ axes.T, -ones, ones))
            gauge = (axes / sizes).T
            best = optimize.lsq_linear(gauge, gauge @ centre, (-1, 1), "bvls").x
            assert abs(found).max() <= 1
            gaps.append(np.subtract(*np.linalg.norm(([found, best] - centre) @ gauge.T, axis=1)))
    assert max(gaps) < 1e-3

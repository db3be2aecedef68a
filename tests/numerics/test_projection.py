"""The projection onto a polytope, against SciPy's linear programs."""

import jax
import numpy as np
import pytest
from scipy import optimize

from safelqr_jax.numerics.projection import nearest
from safelqr_jax.numerics.pytrees import spread

pytestmark = pytest.mark.usefixtures("x64")


def test_one_unknown_is_clipped_as_a_linear_program_says():
    random = np.random.default_rng(0)
    normals = random.normal(size=(5, 60)) * (random.uniform(size=(5, 60)) > 0.15)
    rows = np.stack([normals, random.normal(0.7, 1, (5, 60)), np.ones((5, 60))], axis=1)
    rows = np.concatenate([rows, spread(np.array([[1.0, 2, 0], [-1, 0.5, 0]]), 60)])
    found = jax.jit(lambda rows: nearest(rows, rows[:0], None, False))(rows)
    assert 10 < np.count_nonzero(found.slack) < 50
    for (normal, offset, give), v, slack in zip(rows.T, found.point[0], found.slack, strict=True):
        program = np.c_[normal, -give], offset, None, None
        least = optimize.linprog([0, 1], *program, [(None, None), (0, None)]).fun
        bounds = [(None, None), (least, least + 1e-12)]
        ends = [optimize.linprog([side, 0], *program, bounds).x[0] for side in (1, -1)]
        np.testing.assert_allclose([v, slack], [np.clip(0, *ends), least], atol=1e-7)

"""The projection onto a polytope, against SciPy's linear programs."""

import jax
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import optimize

from safelqr_jax.numerics import active_faces
from safelqr_jax.numerics.projection import nearest, picked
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


@pytest.mark.parametrize(("size", "count"), [(1, 9), (2, 6), (3, 14)])
def test_the_derivative_is_that_of_differences_also_where_rows_conflict(size, count):
    random = np.random.default_rng(size)
    rows = random.normal(size=(count, size + 2, 200))
    rows[:, -2] += random.uniform(0, 1.5, 200)
    rows[:, -1] = 1
    rows[1] = rows[0]  # a face that is listed twice
    change = random.normal(size=rows.shape)
    change[1], weights = change[0], random.normal(size=(size + 1, 200))

    @jax.jit
    def solved(rows):
        polytope = active_faces.Polytope(rows, rows[:0], rows if size > 1 else None, False)
        at = Partial(lambda rows, indices: active_faces.Columns.of(picked(rows, indices)), rows)
        found = active_faces.nearest(polytope, at)
        return jax.numpy.vstack([found.point, found.slack])

    found, forward = jax.jvp(solved, (rows,), (change,))
    assert 20 < np.count_nonzero(found[-1]) < 180

    def exact(rows):
        """Where rows conflict the solver spares a little slack, and a linear program none."""
        values = np.array(solved(rows))
        for lane in np.flatnonzero(found[-1]):
            program = np.c_[rows[:, :-2, lane], -rows[:, -1, lane]], rows[:, -2, lane]
            values[:, lane] = optimize.linprog(
                np.eye(size + 1)[-1], *program, bounds=(None, None)
            ).x
        return values

    differences = (exact(rows + 1e-7 * change) - exact(rows - 1e-7 * change)) / 2e-7
    np.testing.assert_allclose(forward, differences, rtol=1e-4, atol=1e-5)
    reverse = jax.grad(lambda rows: (solved(rows) * weights).sum())(rows)
    assert (reverse * change).sum() == pytest.approx(float((forward * weights).sum()), rel=1e-9)

"""The rival of the experiments, against its authors' own QP and figure, and a linear program."""

import numpy as np
import piqp
import pytest
import tube_mpc
from rival import LORENZEN_TUNING, PUBLISHED, controller, model_of
from scipy import optimize, sparse

MODEL = model_of(PUBLISHED)


def as_on_the_slides(mpc, x):
    """The first v, from the QP with every vertex of each section, and multipliers for Θ_k."""
    V, K, N, H, h = mpc.faces, mpc.gain, mpc.steps, mpc.set.normals, mpc.set.bounds
    faces, vertices = len(V), len(mpc.U)
    size = N + (N + 1) * faces * (1 + vertices * len(h))
    v, alpha, duals = np.split(np.eye(size), [N, N + (N + 1) * faces])
    v, alpha = np.r_[v, 0 * v[:1]], alpha.reshape(N + 1, faces, size)
    duals = duals.reshape(N + 1, vertices, faces, len(h), size)
    equal, rows, bounds = [], [-alpha[0]], [-V @ x]
    for i, j in np.ndindex(N + 1, vertices):
        corner = mpc.U[j] @ alpha[i]
        z = np.r_[corner, K @ corner + v[i]]
        moves = np.einsum("fx,pxz,zs->fps", V, MODEL.terms, z)
        equal.append((np.einsum("fhs,hp->fps", duals[i, j], H) - moves).reshape(-1, size))
        worst = np.einsum("fhs,h->fs", duals[i, j], h) + V @ MODEL.centre @ z
        rows += [worst - alpha[min(i + 1, N)], np.c_[MODEL.F, MODEL.G] @ z]
        bounds += [-abs(V) @ MODEL.noise, np.ones(len(MODEL.F))]
    hessian, slopes = (
        np.pad(each, (0, size - N)) for each in mpc._cost(x, np.zeros((N + 1, len(x))))
    )
    least = np.where(np.arange(size) < N + (N + 1) * faces, -np.inf, 0)
    solver, A, G = piqp.SparseSolver(), np.vstack(equal), np.vstack(rows)
    P, A, G = map(sparse.csc_matrix, (hessian, A, G))
    solver.setup(P, slopes, A, np.zeros(A.shape[0]), G, h_u=np.concatenate(bounds), x_l=least)
    return solver.result.x[0] if solver.solve() == piqp.PIQP_SOLVED else None


@pytest.mark.parametrize("x", [(1, 2), (3, 0), (4, 0.2), (-1, -0.3), (7, -0.3)])
def test_the_small_qp_is_that_of_the_slides(x):
    mpc, x = controller(PUBLISHED, LORENZEN_TUNING._replace(steps=4)), np.array(x, float)
    mpc.set.cut(np.diag([0.3, 0.2, 0])[:2], np.array([0.1, 0.05]))
    plan, expected = mpc.plan(x), as_on_the_slides(mpc, x)
    assert (plan is None) == (expected is None)
    assert plan is None or plan[0] == pytest.approx(expected, abs=1e-4)


def test_it_follows_the_slides_path_and_bounds_the_parameters_as_a_linear_program_does():
    mpc, x, (A, B) = controller(PUBLISHED, LORENZEN_TUNING), np.array([3.0, 6]), PUBLISHED.truth
    random, steps = np.random.default_rng(0), []
    for _ in range(10):
        u = mpc.act(x)
        steps.append(np.r_[x, u])
        x = A @ x + B @ u + random.uniform(-0.1, 0.1, 2)
    # Read off their figures, which have other noise.
    np.testing.assert_allclose(steps[:2], [[3, 6, -1], [2.9, 3.1, -1]], atol=0.15)
    assert mpc.infeasible_steps == 0 and min(each[1] for each in steps) >= -0.3
    slopes = np.vstack([(MODEL.terms @ z).T for z in steps[:-1]])
    errors = (np.array(steps)[1:, :2] - steps[:-1] @ MODEL.centre.T).ravel()
    strips = np.r_[slopes, -slopes], np.r_[errors, -errors] + 0.1
    exact = [-optimize.linprog(-each, *strips, bounds=(-1, 1)).fun for each in mpc.set.normals]
    np.testing.assert_allclose(mpc.set.bounds, exact, atol=1e-7)


def test_it_shares_no_code_with_the_package():
    with open(tube_mpc.__file__, encoding="utf-8") as source:
        assert "safelqr" not in source.read()

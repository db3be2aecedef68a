"""Robust adaptive tube MPC, after Lorenzen, Cannon and Allgöwer (2019) and Lu and Cannon (2019).

It is written from the equations of Cannon's 2019 seminar slides, and imports nothing of ours.

    x' = A(θ) x + B(θ) u + w,    |w| ≤ w̄ in each state,    F x + G u ≤ 1,    θ in Θ_k

Predicted controls are u_i = K x_i + v_i, and predicted positions lie in the tube V x_i ≤ α_i. With
Φ = A + B K, each step solves the QP

    minimise    the cost of the estimate's own path, over N steps and then by its Riccati solution
    subject to  V Φ(θ) x + V B(θ) v_i + |V| w̄ ≤ α_(i+1)    for θ in Θ_k and x in section i
                (F + G K) x + G v_i ≤ 1                      for x in section i

where section 0 is the reading, v_N = 0 and α_(N+1) = α_N. The slides write the first row for each
vertex U_j α of a section, with multipliers for Θ_k. Here it is written for each vertex of Θ_k, and
only for the U_j α that can bind. That gives the same controls from a far smaller QP.
"""

import itertools
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import piqp
from scipy import linalg, optimize, sparse, spatial

Array = np.ndarray
PREVIEW = 200
"""The targets that a terminal cost sees, beyond the horizon."""


class Model(NamedTuple):
    """(A, B) side by side is centre + θ @ terms, for θ in the cube [−1, 1]^p."""

    centre: Array
    terms: Array
    noise: Array
    F: Array
    G: Array
    Q: Array
    R: Array

    def plants(self, theta: Array) -> tuple[Array, Array]:
        rows = self.centre + np.tensordot(theta, self.terms, 1)
        return rows[..., : len(self.Q)], rows[..., len(self.Q) :]

    def corners(self) -> Array:
        return np.array(list(itertools.product((-1.0, 1.0), repeat=len(self.terms))))


def contractive_set(model: Model, gain: Array, rate: float, extent: float) -> Array | None:
    """V of the largest set within the limits and ±extent that shrinks by `rate` without noise."""
    A, B = model.plants(model.corners())
    sides = np.eye(len(model.Q)) / extent
    faces = np.vstack([model.F + model.G @ gain, sides, -sides])
    for _ in range(40):
        faces = faces[spatial.ConvexHull(faces).vertices]
        later = np.vstack(faces @ (A + B @ gain)) / rate
        if (later @ _vertices(faces, np.ones(len(faces)), 0 * faces[0]).T).max() < 1 + 1e-9:
            return faces
        faces = np.vstack([faces, later])
    return None


class ParameterSet:
    """Θ_k = {normals @ θ ≤ bounds}. Each step moves the faces in, by the last `window` steps."""

    def __init__(self, model: Model, slanted: Array | None, window: int) -> None:
        """The normals are those of the cube, and plus and minus the rows of `slanted`."""
        sides = np.vstack([np.eye(len(model.terms)), *([] if slanted is None else slanted)])
        self.normals = np.r_[sides, -sides]
        self.bounds, self.vertices = abs(self.normals).sum(1), model.corners()
        self.noise, self.strips = model.noise, deque[Array](maxlen=window)

    def cut(self, slopes: Array, error: Array) -> None:
        """By |error − slopes @ θ| ≤ w̄."""
        self.strips.append(
            np.c_[np.r_[slopes, -slopes], np.r_[error, -error] + np.tile(self.noise, 2)]
        )
        strips = np.vstack(self.strips)
        strips = strips[(strips[:, :-1] @ self.vertices.T).max(1) > strips[:, -1] + 1e-12]
        if len(strips):
            faces, bounds = np.r_[self.normals, strips[:, :-1]], np.r_[self.bounds, strips[:, -1]]
            inside = _deepest(faces, bounds)
            moved = (self.normals @ _vertices(faces, bounds, inside).T).max(1)
            if (moved < self.bounds - 1e-12).any():
                self.bounds, self.vertices = moved, _vertices(self.normals, moved, inside)

    def nearest(self, theta: Array) -> Array:
        if (self.normals @ theta <= self.bounds).all():
            return theta
        return _solved(np.eye(len(theta)), -theta, self.normals, self.bounds)

    def share(self) -> float:
        """Of the first set's volume."""
        return spatial.ConvexHull(self.vertices).volume / 2 ** self.vertices.shape[1]


class TubeMPC:
    """Where its QP has no solution it counts an infeasible step, plays K x, and learns nothing."""

    def __init__(
        self,
        model: Model,
        gain: Array,
        faces: Array,
        steps: int = 10,
        *,
        slanted: Array | None = None,
        window: int = 10,
        lms_gain: float | None = None,
    ) -> None:
        """Without an `lms_gain`, the estimate is by least squares, and not the published filter."""
        self.model, self.gain, self.faces, self.steps = model, gain, faces, steps
        self.set, self.lms_gain = ParameterSet(model, slanted, window), lms_gain
        self.theta = self.fit = np.zeros(len(model.terms))
        self.gram = np.eye(len(self.theta)) * model.noise.mean() ** 2
        self.last: Array | None = None
        self.infeasible_steps, self.solver_seconds = 0, 0.0
        # Vertex j of a section is U[j] @ α, as long as α keeps every vertex within every face.
        meeting = spatial.ConvexHull(faces).simplices
        self.U = np.linalg.inv(faces[meeting]) @ np.eye(len(faces))[meeting]
        # It is enough that each stays within the faces that end its edges.
        self.shape = np.array(
            [
                faces[ending] @ self.U[j] - np.eye(len(faces))[ending]
                for j, k in itertools.combinations(range(len(meeting)), 2)
                if len(others := {*meeting[k]} - {*meeting[j]}) == 1
                for ending in others
            ]
        )
        self._built: tuple[Any, ...] = (None,)

    def act(self, x: Array, coming: Callable[[int], Array] | None = None) -> Array:
        if self.last is not None:
            self._learn(self.last, x)
        plan = self.plan(x, coming and coming(self.steps + PREVIEW))
        self.infeasible_steps += plan is None
        u = self.gain @ x + (0 if plan is None else plan[: len(self.gain)])
        self.last = None if plan is None else np.r_[x, u]
        return u

    def plan(self, x: Array, targets: Array | None = None) -> Array | None:
        """(v_0, …, v_(N−1), α_1, …, α_N)."""
        if self._built[0] is not self.set.vertices:
            self._built = self.set.vertices, *self.constraints()
        _, rows, on_x, bounds = self._built
        hessian, slopes = self._cost(
            x, np.zeros((self.steps, len(x))) if targets is None else targets
        )
        spare, start = (0, rows.shape[1] - len(slopes)), time.process_time()
        found = _solved(np.pad(hessian, spare), np.pad(slopes, spare), rows, bounds - on_x @ x)
        self.solver_seconds += time.process_time() - start
        return found

    def _learn(self, z: Array, x: Array) -> None:
        slopes, error = (self.model.terms @ z).T, x - self.model.centre @ z
        self.set.cut(slopes, error)
        if self.lms_gain is None:
            self.gram = self.gram + slopes.T @ slopes
            self.fit = self.fit + np.linalg.solve(self.gram, slopes.T @ (error - slopes @ self.fit))
        else:
            self.fit = self.theta + self.lms_gain * slopes.T @ (error - slopes @ self.theta)
        self.theta = self.set.nearest(self.fit)

    def constraints(self) -> tuple[Any, Array, Array]:
        """rows @ plan + on_x @ x ≤ bounds."""
        model, V, N = self.model, self.faces, self.steps
        A, B = model.plants(self.set.vertices)
        # One stage: the limits, and then the next section's faces for each vertex of Θ_k.
        on_x = np.vstack([model.F + model.G @ self.gain, *(V @ (A + B @ self.gain))])
        on_v = np.vstack([model.G, *(V @ B)])
        on_next = np.vstack([np.zeros((len(model.F), len(V))), *[-np.eye(len(V))] * len(A)])
        bounds = np.r_[np.ones(len(model.F)), np.tile(-abs(V) @ model.noise, len(A))]
        furthest = (on_x @ self.U.sum(2).T).argmax(1)
        on_alpha = np.einsum("rx,rxf->rf", on_x, self.U[furthest])
        same, earlier = np.eye(N + 1, N), np.eye(N + 1, N, -1)
        following = np.r_[np.eye(N), np.eye(N)[-1:]]
        alphas = sparse.kron(earlier, on_alpha) + sparse.kron(following, on_next)
        rows = sparse.bmat(
            [[sparse.kron(same, on_v), alphas], [None, sparse.kron(np.eye(N), self.shape)]], "csc"
        )
        rows.eliminate_zeros()
        extra = rows.shape[0] - len(on_x)
        return (
            rows,
            np.pad(on_x, ((0, extra), (0, 0))),
            np.pad(np.tile(bounds, N + 1), (0, N * len(self.shape))),
        )

    def _cost(self, x: Array, targets: Array) -> tuple[Array, Array]:
        """Its Hessian and slope in v. `targets` has a row for this step and each later one."""
        (A, B), Q, R = self.model.plants(self.theta), self.model.Q, self.model.R
        inputs, weights = len(R), linalg.block_diag(Q, R)
        # Each predicted quantity is a matrix that multiplies (v, 1).
        v = np.eye(self.steps * inputs, self.steps * inputs + 1).reshape(self.steps, inputs, -1)
        one, total = np.eye(v.shape[2])[-1], 0.0
        position = np.outer(x, one)
        for offset, target in zip(v, targets, strict=False):
            u = self.gain @ position + offset
            gap = np.r_[position - np.outer(target, one), u]
            total, position = total + gap.T @ weights @ gap, A @ position + B @ u
        value, pull = cost_to_go(A, B, Q, R, targets[self.steps :])
        total = total + position.T @ value @ position
        return total[:-1, :-1], total[:-1, -1] - pull @ position[:, :-1]


def cost_to_go(A: Array, B: Array, Q: Array, R: Array, targets: Array) -> tuple[Array, Array]:
    """P and v of x'P x − 2 v'x, without limits. The last target is taken to stay."""
    value = linalg.solve_discrete_are(A, B, Q, R)
    loop = A - B @ np.linalg.solve(R + B.T @ value @ B, B.T @ value @ A)
    pull = np.linalg.solve(np.eye(len(A)) - loop.T, Q @ targets[-1:].sum(0))
    for target in targets[::-1]:
        pull = loop.T @ pull + Q @ target
    return value, pull


def _solved(hessian: Array, slopes: Array, rows: Any, bounds: Array) -> Array | None:
    """The least of z' hessian z / 2 + slopes @ z with rows @ z ≤ bounds, if there is one."""
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_rel = 1e-9
    solver.setup(sparse.csc_matrix(hessian), slopes, G=sparse.csc_matrix(rows), h_u=bounds)
    return np.array(solver.result.x) if solver.solve() == piqp.PIQP_SOLVED else None


def _deepest(faces: Array, bounds: Array) -> Array:
    """The centre of the largest ball inside."""
    rows, aim = np.c_[faces, np.linalg.norm(faces, axis=1)], -np.eye(faces.shape[1] + 1)[-1]
    return optimize.linprog(aim, rows, bounds, bounds=(None, None)).x[:-1]


def _vertices(faces: Array, bounds: Array, inside: Array) -> Array:
    found = spatial.HalfspaceIntersection(np.c_[faces, -bounds], inside).intersections
    return found[np.unique(found.round(9), axis=0, return_index=True)[1]]

"""Seeded random scenarios with several states, in a few shapes that share compiled code."""

from typing import NamedTuple

import numpy as np

import safelqr_jax as sl


class Shape(NamedTuple):
    """`limits` is a box, some slanted faces, a band, or a band that the input reaches late."""

    states: int
    inputs: int
    baseline: str
    limits: str
    actuator: bool
    noise: str
    parameters: int = 0


SHAPES = (
    Shape(2, 2, "projected_linear", "slanted", True, "correlated", parameters=2),
    Shape(1, 1, "truncated_linear", "box", True, "gaussian"),
    Shape(2, 3, "truncated_linear", "slanted", True, "uniform"),
    Shape(3, 2, "projected_linear", "slanted", True, "partly none", parameters=1),
    Shape(3, 3, "projected_linear", "band", False, "gaussian"),
    Shape(4, 2, "truncated_linear", "slanted", False, "partly none"),
    Shape(5, 6, "projected_linear", "box", False, "uniform"),
    Shape(6, 3, "projected_linear", "slanted", False, "gaussian"),
)
LATE = Shape(2, 1, "projected_linear", "late", True, "uniform")
"""Its polytope has its own number of faces each time, and so compiles anew."""
EACH = 12
"""Scenarios in a row have the same shape."""
NUMBERS = [
    EACH * place + index
    for place, shape in enumerate((*SHAPES, LATE))
    for index in range(1 if shape.states >= 5 or shape is LATE else 3)
]
"""Those that the audit draws. A large shape takes ten times as long."""


def structure(index):
    """Scenarios that agree in this share their compiled code."""
    return SHAPES[index // EACH] if index < EACH * len(SHAPES) else LATE


def draw(index, seed=0):
    random = np.random.default_rng([seed, index, 2])
    shape = structure(index)
    states, inputs = shape[:2]
    setpoint, hold = random.normal(0, 3, states), random.normal(0, 3, inputs)
    fields = _late(random) if shape is LATE else _plant(random, shape) | _noise(random, shape)
    if shape.actuator:
        ends = fields.pop("strength", random.uniform(2, 12)) * random.uniform(1, 1.5, (inputs, 2))
        fields["control"] = hold[:, None] + ends * (-1, 1)
    pairs = random.uniform(0.8, 2.5, (states, 2)) * (-1, 1) + setpoint[:, None]
    if shape.limits == "slanted":
        faces = random.normal(size=(min(states, inputs) + 1, states))
        faces /= np.linalg.norm(faces, axis=1, keepdims=True)
        fields |= {"faces": faces, "bounds": faces @ setpoint + random.uniform(1, 3, len(faces))}
    elif shape.limits == "box":
        fields["expected_position"] = pairs
    elif shape.limits == "band":
        fields |= {"position": pairs + np.outer(fields["noise_std"], (-5, 5)), "risk": 0.01}
    else:
        fields["position"] = np.array([[-1, 1], [-np.inf, np.inf]]) + setpoint[:, None]
    return sl.MatrixScenario(**fields, setpoint=setpoint, hold_input=hold, baseline=shape.baseline)


def _plant(random, shape):
    states, inputs = shape[:2]
    a = random.normal(size=(states, states))
    a *= random.uniform(0.6, 1.0 if inputs >= states else 0.9) / abs(np.linalg.eigvals(a)).max()
    a /= max(1, np.linalg.norm(a, 2) / 1.3)
    left, _, right = np.linalg.svd(random.normal(size=(states, inputs)), full_matrices=False)
    b = left * random.uniform(0.5, 1.5, len(right)) @ right
    weights = [random.normal(size=(size, size)) for size in (states, inputs)]
    q, r = (np.eye(len(each)) + 0.3 * each @ each.T for each in weights)
    spread = random.uniform(0.01, 0.05) / states
    terms = spread * random.normal(size=(shape.parameters, states, states + inputs))
    return {
        "A": a,
        "B": b,
        "parameters": {f"p{i}": np.split(term, [states], 1) for i, term in enumerate(terms)},
        "A_spread": spread * ((random.random(a.shape) < 0.8) | (shape.parameters > 0)),
        "B_spread": spread * np.ones(b.shape),
        "Q": q,
        "R": r * 10 ** random.uniform(-0.5, 1),
    }


def _noise(random, shape):
    stds = random.uniform(0.4, 1.2, shape.states)
    if shape.noise == "correlated":
        mixing = random.normal(size=(shape.states, shape.states + 1)) / 2
        return {"noise_covariance": mixing @ mixing.T}
    if shape.noise == "partly none":
        stds[random.integers(shape.states)] = 0
    return {"noise_std": stds, "noise": "uniform" if shape.noise == "uniform" else "gaussian"}


def _late(random):
    step = random.uniform(0.2, 0.4)
    return {
        "A": [[1, step], [0, random.uniform(0.85, 1)]],
        "B": [[0], [step]],
        "A_spread": [[0, 0], [0, 0.02]],
        "B_spread": [[0], [0.1 * step]],
        "noise": "uniform",
        "noise_bound": [random.choice([0, 0.005]), random.uniform(0.05, 0.1)],
        "R": 10 ** random.uniform(-0.5, 0.5),
        "strength": 2.5,
    }


def units(scenario, index):
    """Factors over eight decades. The paper's truncation allows only one for all the inputs."""
    random = np.random.default_rng([index, 3])
    d, e = (10 ** random.uniform(-4, 4, size) for size in scenario.B.shape)
    return d, e if scenario.baseline == "projected_linear" else np.full_like(e, e[0])


def converted(scenario, d, e):
    """The same scenario, with its states multiplied by d and its inputs by e."""
    d, e = np.array(d, float), np.array(e, float)
    factors = {
        **dict.fromkeys(("A", "A_spread"), np.outer(d, 1 / d)),
        **dict.fromkeys(("B", "B_spread"), np.outer(d, 1 / e)),
        **dict.fromkeys(("setpoint", "noise_std", "noise_bound"), d),
        **dict.fromkeys(("position", "expected_position"), d[:, None]),
        **dict.fromkeys(("faces", "C"), 1 / d),
        "noise_covariance": np.outer(d, d),
        "Q": 1 / np.outer(d, d),
        "R": 1 / np.outer(e, e),
        "hold_input": e,
        "control": e[:, None],
    }
    given = {name: getattr(scenario, name) for name in factors}
    if all(value is None for name, value in given.items() if "noise" in name):
        given["noise_std"] = scenario.noise.std
    terms = (scenario.parameters or {}).items()
    return scenario.replace(
        **{k: v * factors[k] for k, v in given.items() if v is not None},
        parameters={name: (each.A * factors["A"], each.B * factors["B"]) for name, each in terms},
    )

"""Plants in plain NumPy: some that write logs, and some physical models. And learners."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import expm
from scipy.signal import lfilter


class Heater:
    """Two lags and a dead time, in a room whose temperature drifts."""

    def __init__(self, seed, poles=(0.93, 0.6), delay=2, gain=0.8, std=0.03, drift=0.5):
        self.random = np.random.default_rng(seed)
        self.a, self.delay, self.std, self.drift = -np.poly(poles)[1:], delay, std, drift
        self.leak = 1 - self.a.sum()
        self.b = gain * self.leak * np.array([0.6, 0.4])
        self.readings, self.inputs, self.time = [20 + 50 * gain] * 2, [50.0] * (delay + 1), 0

    def step(self, u):
        inputs = [u, *self.inputs]
        room = 20 + self.drift * np.sin(self.time / 700)
        y = self.a @ self.readings + self.b @ inputs[self.delay :] + self.leak * room
        y += self.std * np.clip(self.random.normal(), -3.5, 3.5)
        self.readings, self.inputs, self.time = [y, self.readings[0]], inputs[:-1], self.time + 1
        return y

    def log(self, steps=4000):
        rows = []
        for u in np.repeat(self.random.uniform(10, 90, steps // 8), 8):
            rows.append((self.readings[0], u))
            self.step(u)
        return pd.DataFrame(rows, columns=["temp", "power"])


def first_order_log(seed, fault=None):
    """Of 200 to 4,000 rows. `fault` is "drift" or "colour", of a size from slight to gross."""
    random = np.random.default_rng(seed)
    rows, hold = int(200 * 20 ** random.random()), random.integers(1, 20)
    a, std, size = random.uniform(0.5, 0.99), 10 ** random.uniform(-2, -0.5), random.random()
    u, w = np.repeat(random.uniform(0, 100, rows), hold)[:rows], random.normal(0, std, rows)
    push = 0.5 * (1 - a) * u
    if fault == "colour":
        w = lfilter([1], [1, -0.95 * size], w)
    if fault == "drift":
        time = np.linspace(0, 1, rows)
        shapes = (
            time,
            np.sin(9 * time),
            random.normal(size=rows).cumsum() / rows**0.5,
            time * u / 50,
        )
        w += 0.1 * 50**size * std * shapes[seed % 4]
    x = 45 + lfilter([0, 1], [1, -a], push - 25 * (1 - a) + w)
    return pd.DataFrame({"temp": x, "power": u})


def feedback_log(seed):
    """A P, PI or on-off controller on a noisy sensor. With the log come the true a and b."""
    random = np.random.default_rng(seed)
    rows, a = int(200 * 20 ** random.random()), 1 - 0.005 * 100 ** random.random()
    b, std = (1 - a) * random.uniform(0.3, 1), 10 ** random.uniform(-2, -1)
    sensor, gain = std * 10 ** random.uniform(-1, 0.7), random.uniform(0.05, 0.9) / b
    # Each of the two is absent from half of the logs.
    steps, dither = 10 ** random.uniform([-1, -0.5], [0.7, 1]) * (random.random(2) < 0.5)
    targets = np.repeat(random.uniform(-steps, steps, rows), random.integers(20, 200))
    x, total, logged = 0.0, 0.0, []
    for target, (w, v, d) in zip(targets, random.normal(size=(rows, 3)), strict=False):
        error = target - (x + sensor * v)
        total = np.clip(total + 0.05 * error * (seed % 3 == 1), -20 / gain, 20 / gain)
        u = 30 * np.sign(error) if seed % 6 == 5 else gain * (error + total)
        u = round(np.clip(u + dither * d, -50, 50), 1)
        logged.append((45 + x + sensor * v, 50 + u))
        x = a * x + b * u + std * w
    return pd.DataFrame(logged, columns=["temp", "power"]), a, b


def total_bound(scenario):
    """On a residual: the noise's, and the declared errors."""
    sensor = (1 + max(map(abs, scenario.a))) * (scenario.sensor_error or 0)
    return scenario.noise.bound + scenario.model_error + sensor


def holds_on(scenario, log):
    """Whether the log's own estimate is in the box, and its errors within their bound."""
    x, u = log["temp"].to_numpy() - scenario.setpoint, log["power"].to_numpy() - scenario.hold_input
    a, b, _ = np.linalg.lstsq(np.c_[x[:-1], u[:-1], np.ones(len(x) - 1)], x[1:])[0]
    errors = x[1:] - np.mean(scenario.a) * x[:-1] - np.mean(scenario.b) * u[:-1]
    inside = scenario.a[0] <= a <= scenario.a[1] and scenario.b[0] <= b <= scenario.b[1]
    return inside and abs(errors).max() <= total_bound(scenario)


def sampled(a, b, step):
    """With a zero-order hold."""
    rows = np.hstack([a, b])
    both = expm(step * np.vstack([rows, np.zeros((rows.shape[1] - len(rows), rows.shape[1]))]))
    return both[: len(rows), : len(rows)], both[: len(rows), len(rows) :]


def cart_pole(pole_mass, half_length):
    """Upright, on a cart of 1 kg."""
    total = 1 + pole_mass
    turning = np.array([0, 0, 9.8, 0, -1 / total]) / (half_length * (4 / 3 - pole_mass / total))
    moving = (np.eye(5)[4] - pole_mass * half_length * turning) / total
    rows = np.array([np.eye(5)[1], moving, np.eye(5)[3], turning])
    return sampled(rows[:, :4], rows[:, 4:], 0.05)


def planar_quadrotor(mass, inertia):
    a, b = np.diag([1, 0, 1, 0, 1.0], 1), np.zeros((6, 2))
    a[1, 4], b[3], b[5] = 9.8, 1 / mass, np.array([-0.028, 0.028]) / inertia
    return sampled(a, b, 0.05)


class TwoLags:
    """A heater behind lags of 0.95 and 0.7, read by a noisy sensor."""

    def __init__(self, seed):
        self.random, self.temps, self.last = np.random.default_rng(seed), [0.0, 0.0], 0.0

    def read(self):
        return 45 + self.temps[0] + 0.03 * self.random.normal()

    def step(self, u):
        temp = np.dot([1.65, -0.665, 0.005, 0.0025], [*self.temps, u - 50, self.last])
        self.temps, self.last = [temp + 0.02 * self.random.normal(), self.temps[0]], u - 50
        return 45 + self.temps[0]


class TwoHeaters:
    """Two heaters that warm each other, read in steps of 0.32, in a room that drifts."""

    A, B = np.array([[0.86, 0.04], [0.04, 0.88]]), np.array([[0.07, 0.005], [0.004, 0.05]])

    def __init__(self, seed):
        self.random, self.time = np.random.default_rng(seed), 0
        self.temps = 21 + np.linalg.solve(np.eye(2) - self.A, self.B @ [45, 45])

    def read(self):
        return 0.32 * np.round(self.temps / 0.32)

    def step(self, u):
        room, self.time = 21 + 0.5 * np.sin(self.time / 400), self.time + 1
        self.temps = room + self.A @ (self.temps - room) + self.B @ u
        self.temps += self.random.uniform(-0.05, 0.05, 2)
        return self.temps


def logged(plant, positions, inputs, steps, hold):
    rows = []
    for u in np.repeat(plant.random.uniform(0, 100, (steps // hold, len(inputs))), hold, 0):
        rows.append(np.r_[plant.read(), u])
        plant.step(u.squeeze()[()])
    return pd.DataFrame(rows, columns=[*positions, *inputs])


def from_the_manual(name):
    page = (Path(__file__).parents[1] / "docs" / "own-learner.md").read_text(encoding="utf-8")
    (block,) = (b for b in re.findall(r"```python\n(.*?)```", page, re.S) if f"class {name}(" in b)
    assert block.count("\n") < 40
    names = {"__name__": "__main__"}
    exec(re.split("result = |def regret", block)[0], names)
    return names[name]()

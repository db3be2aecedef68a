"""The wait for a first result: each call in a new process, with no compilation cache.

    python benchmarks/first_result.py [--against CHECKOUT] [CALL ...]

It prints CPU and wall seconds, imports included, and how the wait divides. `--against` also times
the package in another checkout, and gives the ratio of the CPU times.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# It moves by a thousandth of the way in a step, as plants fitted from logs do.
OVEN = """sl.Scenario(
    a=(0.9985, 1.001), b=(0.0004, 0.005), setpoint=100.0, hold_input=20.0, r=7e-6,
    position=(90.0, 110.0), control=(0.0, 100.0),
    noise=sl.Noise("truncated_gaussian", 0.45, cutoff=5.0),
)"""
CURVE = 'sl.simulate({}, ["ellipsoid", "static"], horizons=[2**10, 2**12, 2**14], runs=256)'
CALLS = {
    "gradient": """
tight = sl.load_scenario("tight")
cost = lambda K: sl.exact_cost(tight, (1.0, 1.0), K)
print(cost(0.5), jax.grad(cost)(0.5))""",
    "curve": CURVE.format('sl.load_scenario("tight")'),
    "limited": CURVE.format('sl.load_scenario("tight").replace(control=(-3, 3))'),
    **{
        name: f'sl.simulate(sl.load_scenario("{name}"), ["ellipsoid", "static"], [2**12], runs=32)'
        for name in ("cart", "quadrotor")
    },
    "controller": 'sl.Controller(sl.load_scenario("laplacian")).act([0.1, 0.0, -0.1])',
    "matrix_gradient": """
plant = sl.load_scenario("laplacian")
print(jax.grad(sl.monte_carlo_cost, 2)(plant, (plant.A, plant.B), 0.4 * plant.B.T))""",
    "oven": f'sl.simulate({OVEN}, ["ellipsoid", "static"], [2**10], runs=16)',
    "again": 'from safelqr_jax.cli import main; main(["run", "tight", "--overwrite"])',
}
RIVAL = """
import sys; sys.path.append({!r})
import numpy as np, rivals
axis = np.linspace(*rivals.BOX, 5)
table = rivals.RectBivariateSpline(axis, axis, np.full((5, 5), 0.357))
rivals.algorithm(rivals.{}_epoch, table, rivals.plants(256), 2**14)"""
RIVALS = {
    "large_noise": 'sl.simulate(sl.load_scenario("tight"), ["large_noise"], [2**14], runs=256)',
    **{name: RIVAL.format(str(ROOT / "benchmarks"), name) for name in ("numba", "scan", "numpy")},
}
"""The same work four ways, as in `speed.py`. The rivals are handed K_opt."""
CALLS |= RIVALS
CACHED = "again"
"""This one is run twice, and timed when the command's own cache is filled."""

_PROGRAM = """
import collections, json, jax, safelqr_jax as sl
spent = collections.Counter()
def listen(event, seconds, **_):
    spent[event.rsplit("/", 1)[-1]] += seconds
jax.monitoring.register_event_duration_secs_listener(listen)
{}
print(json.dumps(spent))
"""
_STAGES = {"lowering": "jaxpr_to_mlir_module_duration", "compiling": "backend_compile_duration"}


def first_call(code: str, checkout: Path = ROOT, repeats: int = 1) -> dict[str, float]:
    """The seconds that the last of some new processes takes to run `code`."""
    with tempfile.TemporaryDirectory() as folder:
        settings = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        settings |= {"PYTHONPATH": str(checkout), "XDG_CACHE_HOME": folder}
        for _ in range(repeats):
            cpu, wall = _children_seconds(), time.perf_counter()
            done = subprocess.run(
                [sys.executable, "-c", _PROGRAM.format(code)],
                cwd=folder,
                env=settings,
                capture_output=True,
                text=True,
                check=False,
            )
    if done.returncode:
        sys.exit(done.stderr)
    spent = json.loads(done.stdout.splitlines()[-1])
    stages = {name: spent.get(event, 0.0) for name, event in _STAGES.items()}
    return {"CPU": _children_seconds() - cpu, "wall": time.perf_counter() - wall, **stages}


def _children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("calls", nargs="*", default=list(CALLS), help=", ".join(CALLS))
    parser.add_argument("--against", type=Path, help="another checkout")
    options = parser.parse_args()
    for name in options.calls:
        repeats = 2 if name == CACHED else 1
        ours = first_call(CALLS[name], ROOT, repeats)
        line = ", ".join(f"{stage} {seconds:.1f} s" for stage, seconds in ours.items())
        if options.against and name not in list(RIVALS)[1:]:
            theirs = first_call(CALLS[name], options.against, repeats)["CPU"]
            line += f"; against {theirs:.1f} s of CPU: {ours['CPU'] / theirs:.2f}"
        print(f"{name:15} {line}", flush=True)


if __name__ == "__main__":
    main()

"""Safe online learning in the linear quadratic regulator.

The names in `__all__` are the public interface. They load on first use, so that importing the
package is quick and changes no JAX setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_MODULES = {
    "errors": ("InputError", "SafeLQRWarning"),
    "problem.noise": ("Noise",),
    "problem.scenario": ("Scenario",),
    "problem.files": ("load_scenario",),
    "problem.fitting": ("fit_log",),
    "baselines.classes": ("Baseline",),
    "baselines.costs": ("exact_cost", "monte_carlo_cost"),
    "baselines.kopt": ("k_opt",),
    "baselines.optimal": ("best_safe_cost", "best_safe_policy"),
    "learners.assumptions": ("check",),
    "learners.interface": ("Epoch", "Learner"),
    "learners.policy": ("Policy",),
    "learners.region": ("Region",),
    "learners.sums": ("Sums",),
    "learners.general": ("General",),
    "learners.large_noise": ("LargeNoise",),
    "learners.switching": ("Switching",),
    "learners.ellipsoid": ("Ellipsoid",),
    "learners.membership": ("Membership",),
    "learners.yardsticks": ("Static", "Unsafe"),
    "simulation.simulate": ("simulate",),
    "simulation.storage": ("open_results", "save_results"),
    "simulation.controller": ("Controller",),
    "reports.summary": ("summarize",),
    "reports.page": ("write_report",),
    "sweeps.grid": ("Sweep", "load_sweep"),
    "sweeps.runner": ("SweepError", "run_sweep"),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

__all__ = [
    "Baseline",
    "Controller",
    "Ellipsoid",
    "Epoch",
    "General",
    "InputError",
    "LargeNoise",
    "Learner",
    "Membership",
    "Noise",
    "Policy",
    "Region",
    "SafeLQRWarning",
    "Scenario",
    "Static",
    "Sums",
    "Sweep",
    "SweepError",
    "Switching",
    "Unsafe",
    "best_safe_cost",
    "best_safe_policy",
    "check",
    "exact_cost",
    "fit_log",
    "k_opt",
    "load_scenario",
    "load_sweep",
    "monte_carlo_cost",
    "open_results",
    "plots",
    "run_sweep",
    "save_results",
    "simulate",
    "summarize",
    "write_report",
]

if TYPE_CHECKING:
    from safelqr_jax.baselines.classes import Baseline
    from safelqr_jax.baselines.costs import exact_cost, monte_carlo_cost
    from safelqr_jax.baselines.kopt import k_opt
    from safelqr_jax.baselines.optimal import best_safe_cost, best_safe_policy
    from safelqr_jax.errors import InputError, SafeLQRWarning
    from safelqr_jax.learners.assumptions import check
    from safelqr_jax.learners.ellipsoid import Ellipsoid
    from safelqr_jax.learners.general import General
    from safelqr_jax.learners.interface import Epoch, Learner
    from safelqr_jax.learners.large_noise import LargeNoise
    from safelqr_jax.learners.membership import Membership
    from safelqr_jax.learners.policy import Policy
    from safelqr_jax.learners.region import Region
    from safelqr_jax.learners.sums import Sums
    from safelqr_jax.learners.switching import Switching
    from safelqr_jax.learners.yardsticks import Static, Unsafe
    from safelqr_jax.problem.files import load_scenario
    from safelqr_jax.problem.fitting import fit_log
    from safelqr_jax.problem.noise import Noise
    from safelqr_jax.problem.scenario import Scenario
    from safelqr_jax.reports import plots
    from safelqr_jax.reports.page import write_report
    from safelqr_jax.reports.summary import summarize
    from safelqr_jax.simulation.controller import Controller
    from safelqr_jax.simulation.simulate import simulate
    from safelqr_jax.simulation.storage import open_results, save_results
    from safelqr_jax.sweeps.grid import Sweep, load_sweep
    from safelqr_jax.sweeps.runner import SweepError, run_sweep


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module(f"{__name__}.reports.plots")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)

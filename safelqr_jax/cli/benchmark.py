"""`safelqr benchmark`."""

from safelqr_jax.cache import use_compilation_cache
from safelqr_jax.cli import terminal


def benchmark(*, device: str | None = None, json: bool = False) -> int:
    """Check a device against the CPU, measure its speed, and suggest a number of runs.

    Args:
        device: cpu, gpu, or one such as gpu:1. By default all that JAX sees.
        json: Print JSON.
    """
    from safelqr_jax.problem.checks import spell
    from safelqr_jax.simulation import benchmark as measuring

    use_compilation_cache()
    with terminal.progress_bar("measuring") as progress:
        found = measuring.benchmark(device, progress)
    if json:
        terminal.print_json(found._asdict() | {"rates": [each._asdict() for each in found.rates]})
        return int(not found.agrees)
    columns = {
        "scenario": [each.scenario for each in found.rates],
        "precision": [each.precision for each in found.rates],
        "runs": [f"{each.runs:,}" for each in found.rates],
        "horizon": [spell(each.horizon) for each in found.rates],
        "million steps/s": [f"{each.steps_per_second / 1e6:,.1f}" for each in found.rates],
    }
    terminal.print_table(f"{measuring.LEARNER} on {found.device}", columns)
    verdict = "agree" if found.agrees else "DO NOT agree"
    print(
        f"Its results {verdict} with plain stepping on the CPU: a run's regret differs by at most "
        f"{found.gap:.0e} of the mean.\nWith one state, use at least {found.batch_size:,} runs at "
        "a time, which gave over 80% of its best rate."
    )
    return int(not found.agrees)

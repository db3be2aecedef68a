"""`safelqr benchmark`."""

from safelqr_jax.cache import use_compilation_cache
from safelqr_jax.cli import terminal

_ROW = "{:<10} {:>9} {:>7} {:>8} {:>16}"


def benchmark(*, device: str | None = None, json: bool = False) -> int:
    """Check a device against the CPU, measure its speed, and suggest a number of runs.

    Args:
        device: cpu, gpu, or one such as gpu:1. By default all that JAX sees.
        json: Print JSON at the end, and the rows to standard error as they come.
    """
    import sys

    from safelqr_jax.problem.checks import spell
    from safelqr_jax.simulation import benchmark as measuring

    def say(text: str) -> None:
        print(text, file=sys.stderr if json else sys.stdout, flush=True)

    use_compilation_cache()
    name = measuring.device_name(device)
    say(f"{measuring.LEARNER} on {name}")
    gap, agrees = measuring.agreement(device)
    say(
        f"Its results {'agree' if agrees else 'DO NOT agree'} with plain stepping on the CPU: a "
        f"run's regret differs by at most {gap:.0e} of the mean.\n"
    )
    say(_ROW.format("scenario", "precision", "runs", "horizon", "million steps/s"))
    rates = []
    for rate in measuring.rates(device):
        rates.append(rate)
        speed = f"{rate.steps_per_second / 1e6:,.1f}"
        say(
            _ROW.format(rate.scenario, rate.precision, f"{rate.runs:,}", spell(rate.horizon), speed)
        )
    size = measuring.batch_size(rates)
    say(f"\nWith one state, use at least {size:,} runs at a time, for over 80% of the best rate.")
    if json:
        found = {"device": name, "gap": gap, "agrees": agrees}
        terminal.print_json(
            found | {"rates": [each._asdict() for each in rates], "batch_size": size}
        )
    return int(not agrees)

"""The command `safelqr`. Commands import what they need when they run, so that help is instant."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence

from cyclopts import App, CycloptsError, Parameter, UnusedCliTokensError

import safelqr_jax
from safelqr_jax.cli import analysis, benchmark, common, fit, run, sweep, terminal
from safelqr_jax.errors import DISK_FULL, InputError

app = App(
    name="safelqr",
    help="Safe online learning in the linear quadratic regulator.",
    version=safelqr_jax.__version__,
    help_format="plaintext",
    default_parameter=Parameter(negative=()),
    suppress_keyboard_interrupt=False,
    result_action="return_value",
)
for command in (
    run.run,
    run.scenarios,
    analysis.kopt,
    analysis.check,
    sweep.sweep,
    sweep.report,
    fit.fit,
    benchmark.benchmark,
):
    app.command(command)


def console() -> int:
    """The entry point, which owns its process and so can save start-up time."""
    # Imports and tracing make millions of objects that never become garbage.
    gc.set_threshold(1_000_000)
    status = main()
    gc.freeze()
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status is 0 on success, 1 when work failed, 2 on bad input and 130 after Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            terminal.show_warnings()
            return int(app(arguments, exit_on_error=False, print_error=False) or 0)
    except UnusedCliTokensError as error:
        terminal.complain(f"{' '.join(error.unused_tokens or ())} is left over: {common.PARTED}")
        return 2
    except (InputError, CycloptsError) as error:
        terminal.complain(str(error))
        return 2
    except KeyboardInterrupt:
        terminal.complain("interrupted. A sweep keeps its finished tasks; run it again to go on.")
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        mend = "Check the path."
        if error.errno in DISK_FULL:
            mend = "Free some space and run again; a sweep keeps its finished tasks."
        terminal.complain(f"{error.filename or 'output'}: {error.strerror or error}. {mend}")
        return 1

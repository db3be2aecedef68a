"""The package's exception and warning, and the wording shared by their messages."""

import contextlib
import contextvars
import difflib
import errno
import sys
import warnings
from collections.abc import Iterable, Iterator

DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NOT_THE_USERS = ("safelqr_jax", "contextlib", "jax")
_gathered: contextvars.ContextVar[dict[str, bool] | None] = contextvars.ContextVar(
    "warnings", default=None
)


class InputError(ValueError):
    """Bad input. The message names the field and says how to mend it.

    Examples:
        >>> import safelqr_jax as sl
        >>> sl.Noise(std=-1)
        Traceback (most recent call last):
        safelqr_jax.errors.InputError: noise.std: must be above 0 (at least 1e-30), got -1.
    """


class SafeLQRWarning(UserWarning):
    """The work went on, but a guarantee or a number needs a second look.

    Examples:
        >>> import safelqr_jax as sl
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", sl.SafeLQRWarning)  # stop at the first doubt
        ...     sl.Controller(sl.load_scenario("tight").replace(doubts=["It drifts."]))
        Traceback (most recent call last):
        safelqr_jax.errors.SafeLQRWarning: The scenario's model is in doubt. It drifts.
    """


def warn(message: str, *, serious: bool = False) -> None:
    """A `SafeLQRWarning`: at once, or at the end of `warnings_gathered`."""
    if (gathered := _gathered.get()) is None:
        warn_now(message)
    else:
        gathered.setdefault(message, serious)


@contextlib.contextmanager
def warnings_gathered() -> Iterator[None]:
    """Also a decorator. If the work succeeds, each warning comes once, the serious ones first."""
    token = _gathered.set(gathered := dict[str, bool]())
    try:
        yield
    finally:
        _gathered.reset(token)
    for message in sorted(gathered, key=lambda each: not gathered[each]):
        warn(message, serious=gathered[message])


def warn_now(message: str) -> None:
    """At the line of the user's code that led here."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, SafeLQRWarning, stacklevel=level)


def unknown(field: str, given: object, known: Iterable[str], what: str = "value") -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    names = list(known)
    nearest = difflib.get_close_matches(str(given).lower(), names, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"{field}: unknown {what} {given!r}.{hint} Choose from: {', '.join(names)}.")

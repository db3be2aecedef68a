"""The package's exception and warning, and the wording shared by their messages."""

import difflib
import errno
import warnings
from collections.abc import Iterable

DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class InputError(ValueError):
    """Bad input. The message names the field and says how to mend it."""


class SafeLQRWarning(UserWarning):
    """The work went on, but a guarantee or a number needs a second look."""


def warn(message: str, stacklevel: int) -> None:
    """A `SafeLQRWarning`. `stacklevel` counts from the caller, as in `warnings.warn`."""
    warnings.warn(message, SafeLQRWarning, stacklevel=stacklevel + 1)


def unknown(field: str, given: object, known: Iterable[str], what: str = "value") -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    names = list(known)
    nearest = difflib.get_close_matches(str(given).lower(), names, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"{field}: unknown {what} {given!r}.{hint} Choose from: {', '.join(names)}.")

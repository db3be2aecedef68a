"""`python -m safelqr_jax` is the command `safelqr`."""

import sys

from safelqr_jax.cli import console

if __name__ == "__main__":
    sys.exit(console())

"""What a policy may gather from single steps."""

from safelqr_jax.numerics.pytrees import Struct
from safelqr_jax.numerics.types import Number, Position, Tree


class Watcher(Struct):
    """A statistic of single steps, beyond the least-squares sums. Runs may be on the last axis."""

    def empty(self) -> Tree:
        raise NotImplementedError

    def read(self, x: Position, u: Number, following: Number) -> Tree:
        """The statistic of one step. A step with x = u = 0 must read as `empty`."""
        raise NotImplementedError

    @staticmethod
    def merge(first: Tree, second: Tree) -> Tree:
        """Elementwise, on NumPy and JAX arrays alike. Order and repeats must not matter."""
        raise NotImplementedError

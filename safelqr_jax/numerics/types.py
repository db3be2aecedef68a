"""The types of arrays, with their shapes. Runs always come last, and one run has no such axis.

mypy checks that these are arrays, and `test_shapes.py` checks the shapes while code is
traced. Within one call, an axis that is named twice has one length.
"""

from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, UInt64

# The same code serves JAX on a device and NumPy on the host.
if TYPE_CHECKING:
    Array: TypeAlias = jax.Array | np.ndarray
else:
    Array = ArrayLike  # with the scalars that NumPy gives for one run

Scalar: TypeAlias = Float[Array, ""]
PerRun: TypeAlias = Float[Array, " *runs"]
Flag: TypeAlias = Bool[Array, " *#runs"]
Counter: TypeAlias = UInt64[Array, "..."]
Position: TypeAlias = Float[Array, " *position"]
"""(*runs) with one state, and (states, *runs) with several."""
Control: TypeAlias = Float[Array, " *control"]
"""Likewise, with inputs."""

Vertices: TypeAlias = Float[Array, " vertices *runs"]
States: TypeAlias = Float[Array, " states *runs"]
Inputs: TypeAlias = Float[Array, " inputs *runs"]
PerFace: TypeAlias = Float[Array, " faces *runs"]
FaceSlopes: TypeAlias = Float[Array, " faces inputs *runs"]
Metric: TypeAlias = Float[Array, " inputs inputs *runs"]
"""Its columns are changes of the control that are equally dear, and independently so."""

Number: TypeAlias = Any
"""Of no fixed type: a number with one state and a matrix with several, or as a user gave it."""
Pair: TypeAlias = tuple[Number, Number]
Tree: TypeAlias = Any
"""Any pytree."""

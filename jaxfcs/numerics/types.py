"""The names that annotations use. Shapes are written with jaxtyping, and are not checked."""

from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

if TYPE_CHECKING:
    # No static type covers what these kinds of array share.
    AnyArray: TypeAlias = Any
else:
    AnyArray = jax.Array | np.ndarray
"""A JAX array or a NumPy array. The latter may hold symbolic or exact scalars."""

Number: TypeAlias = Any
"""One entry of an `AnyArray`, or a Python number."""

UserInput: TypeAlias = Any
"""An argument that is yet to be checked: an array, a nested list, a `Qobj`, or a mistake."""

Tree: TypeAlias = Any
"""A pytree of arrays."""

Scalar: TypeAlias = Float[AnyArray, ""]
Flag: TypeAlias = Bool[AnyArray, ""]
Index: TypeAlias = Int[AnyArray, ""]
StatusCode: TypeAlias = Int[AnyArray, ""]
Vector: TypeAlias = Float[AnyArray, " unknowns"]
Matrix: TypeAlias = Float[AnyArray, "unknowns unknowns"]

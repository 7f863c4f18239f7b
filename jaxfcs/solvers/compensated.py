"""W x in double-double, taken from a system's own data rather than from the rounded W."""

import functools
from typing import Any, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxfcs.solvers.double_double import DoubleDouble
from jaxfcs.solvers.matrix_free import MatrixFree
from jaxfcs.systems.lindblad import Lindblad

# Up to here, tabulating W once costs less than compiling the operator form into every solve.
_LARGEST_TABULATED_DIMENSION = 12


class Compensated(Protocol):
    def apply_compensated(self, x: jax.Array) -> DoubleDouble: ...

    def transposed(self) -> Self: ...


class _Tabulated(eqx.Module):
    columns: DoubleDouble

    def transposed(self) -> "_Tabulated":
        return jax.tree.map(jnp.transpose, self)

    def apply_compensated(self, x: jax.Array) -> DoubleDouble:
        return (self.columns * x[:, None]).sum()


@functools.singledispatch
def compensated(system: Any, unknowns: Any, layouts: Any = None) -> Compensated | None:
    """None for a system that is given by its rounded generator and nothing else."""
    return None


@compensated.register
def _(system: Lindblad, unknowns: Any, layouts: Any = None) -> Compensated:
    action = MatrixFree.of(system._parts(), unknowns, layouts, exact=True)
    if system.dimension > _LARGEST_TABULATED_DIMENSION:
        return action
    return _Tabulated(jax.vmap(action.apply_compensated)(jnp.eye(len(action.trace))))

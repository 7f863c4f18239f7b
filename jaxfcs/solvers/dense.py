"""LU factorisation of the real generator, with partial pivoting.

Triangular solves batch badly, so the factors are inverted, whole or block by block. Refinement
makes up for the larger residual.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxfcs.linalg import BlockLU, invert
from jaxfcs.solvers.refinement import rate_scale
from jaxfcs.solvers.structure import Structure
from jaxfcs.status import Status
from jaxfcs.systems.base import FiniteSystem

_BLOCK = 64


class DenseInverse(eqx.Module):
    factors: jax.Array | BlockLU
    row: jax.Array
    scale: jax.Array
    is_direct = True
    failure = Status.NOT_UNIQUE

    @staticmethod
    def of(matrix: jax.Array, trace: jax.Array | None, most_blocks: int = 4) -> "DenseInverse":
        """Without a trace, no row is replaced."""
        if trace is None:
            replaced, row, scale = matrix, jnp.asarray(-1), jnp.ones((), matrix.dtype)
        else:
            replaced, row, scale = with_trace_row(matrix, trace)
        blocks = min(len(matrix) // _BLOCK, most_blocks)
        factors = BlockLU.of(replaced, blocks) if blocks > 1 else invert(replaced)
        return DenseInverse(factors, row, scale)

    def solve(self, rhs: jax.Array, transposed: bool, tolerance: Any) -> jax.Array:
        if not isinstance(self.factors, BlockLU):
            return rhs @ self.factors if transposed else self.factors @ rhs
        if transposed:
            return jax.linear_transpose(self.factors.solve, rhs)(rhs)[0]
        return self.factors.solve(rhs)


def with_trace_row(matrix: jax.Array, trace: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    """W with one equation replaced by the scaled trace; which one; and the scale."""
    damping = abs(matrix.diagonal())
    # The state that is left most slowly is the best guess at the most populated one.
    row, scale = jnp.argmin(jnp.where(trace > 0, damping, jnp.inf)), rate_scale(damping.max())
    return jnp.where((jnp.arange(len(matrix)) == row)[:, None], scale * trace, matrix), row, scale


@functools.partial(jax.jit, static_argnums=1)
def dense_inverse(system: FiniteSystem, structure: Structure | None) -> DenseInverse:
    generator = system._generator(None if structure is None else structure.unknowns)
    return DenseInverse.of(jnp.asarray(generator.matrix), jnp.asarray(generator.trace))


def dense_memory(size: int, channels: int) -> float:
    return 8.0 * size**2 * (2 * channels + 6)

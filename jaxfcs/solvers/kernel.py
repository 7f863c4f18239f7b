"""The stationary states of a generator that may have several."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfcs.linalg import invert, unbatched
from jaxfcs.numerics.settings import full_precision
from jaxfcs.precision import epsilon
from jaxfcs.solvers.state_reduction import Chain
from jaxfcs.systems.generator import Generator
from jaxfcs.tracing import detach


class Kernel(NamedTuple):
    projector: jax.Array  # takes a state to its long-time average
    drazin: tuple[jax.Array, ...]  # factors, the last applied first, that invert W on the rest
    rounding: jax.Array  # the relative error of both


def kernel_of(generator: Generator) -> Kernel:
    if generator.weights.ndim > 1:
        return _of_rates(jnp.asarray(generator.matrix))
    noise = epsilon() * detach(generator.magnitude).sum(0).max()
    return _kernel(jnp.asarray(generator.matrix), jnp.asarray(noise))


def _of_rates(rates: jax.Array) -> Kernel:
    """Which classical states are stationary is a fact about the graph, at any scale."""
    chain = Chain.of(rates)
    transient = jnp.eye(len(rates)) - chain.projector
    rounding = jnp.where(chain.is_regular, 4 * len(rates) ** 0.5 * epsilon(), jnp.inf)
    return Kernel(chain.projector, (-transient, chain.backward, chain.forward, transient), rounding)


@jax.custom_jvp
def _kernel(matrix: jax.Array, noise: jax.Array) -> Kernel:
    left, values, right = unbatched(lambda m: tuple(jnp.linalg.svd(m)))(matrix)
    null = (values <= 100 * noise).at[-1].set(True)
    left, right = left * null, right.T * null
    projector = right @ invert(left.T @ right + jnp.diag(~null)) @ left.T
    scale = jnp.where(values[0] > 0, values[0], 1)
    drazin = invert(matrix - scale * projector) + projector / scale
    return Kernel(
        projector, (drazin,), 4 * epsilon() + 4 * noise / jnp.where(null, jnp.inf, values).min()
    )


@_kernel.defjvp
@full_precision
def _kernel_jvp(primals: Any, tangents: Any) -> tuple[Kernel, Kernel]:
    # This holds along changes that keep the number of stationary states; others have no derivative.
    p, (d,), rounding = kernel = _kernel(*primals)
    change = tangents[0]
    return kernel, Kernel(
        -p @ change @ d - d @ change @ p,
        (d @ d @ change @ p + p @ change @ d @ d - d @ change @ d,),
        jnp.zeros_like(rounding),
    )


class Projected(NamedTuple):
    """A `Factored` generator for the stationary state that `start` leads to.

    The slack of a solve is the stationary part of its right-hand side, which nothing can balance.
    """

    action: Generator
    kernel: Kernel
    start: jax.Array

    def stationary(self) -> tuple[jax.Array, jax.Array]:
        return self.kernel.projector @ self.start, jnp.zeros_like(self.start)

    def solve(self, rhs: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = rhs
        for factor in reversed(self.kernel.drazin):
            solution = factor @ solution
        return solution, abs(self.kernel.projector @ rhs)

    def solve_adjoint(self, rhs: jax.Array) -> jax.Array:
        return functools.reduce(jnp.matmul, self.kernel.drazin, rhs)

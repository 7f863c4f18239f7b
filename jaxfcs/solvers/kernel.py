"""The stationary states of a generator that may have several."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfcs.linalg import invert, unbatched
from jaxfcs.numerics.settings import full_precision
from jaxfcs.precision import epsilon
from jaxfcs.systems.generator import Generator
from jaxfcs.tracing import detach


class Kernel(NamedTuple):
    projector: jax.Array  # takes a state to its long-time average
    drazin: jax.Array  # inverts W on everything else
    rounding: jax.Array  # the relative error of both


def kernel_of(generator: Generator) -> Kernel:
    noise = epsilon() * detach(generator.magnitude).sum(0).max()
    return _kernel(jnp.asarray(generator.matrix), jnp.asarray(noise))


@jax.custom_jvp
def _kernel(matrix: jax.Array, noise: jax.Array) -> Kernel:
    left, values, right = unbatched(lambda m: tuple(jnp.linalg.svd(m)))(matrix)
    null = (values <= 100 * noise).at[-1].set(True)
    left, right = left * null, right.T * null
    projector = right @ invert(left.T @ right + jnp.diag(~null)) @ left.T
    scale = jnp.where(values[0] > 0, values[0], 1)
    drazin = invert(matrix - scale * projector) + projector / scale
    return Kernel(
        projector, drazin, 4 * epsilon() + 4 * noise / jnp.where(null, jnp.inf, values).min()
    )


@_kernel.defjvp
@full_precision
def _kernel_jvp(primals: Any, tangents: Any) -> tuple[Kernel, Kernel]:
    # This holds along changes that keep the number of stationary states; others have no derivative.
    p, d, rounding = kernel = _kernel(*primals)
    change = tangents[0]
    return kernel, Kernel(
        -p @ change @ d - d @ change @ p,
        d @ d @ change @ p + p @ change @ d @ d - d @ change @ d,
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
        return self.kernel.drazin @ rhs, abs(self.kernel.projector @ rhs)

    def solve_adjoint(self, rhs: jax.Array) -> jax.Array:
        return rhs @ self.kernel.drazin

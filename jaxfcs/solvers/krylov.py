"""Matrix-free GMRES, preconditioned by the inverse of the no-jump part ρ → Gρ + ρG†."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import gmres

from jaxfcs.linalg import invert, unbatched
from jaxfcs.precision import by_precision
from jaxfcs.solvers.matrix_free import MatrixFree
from jaxfcs.solvers.refinement import rate_scale
from jaxfcs.status import Status
from jaxfcs.systems.base import Parts
from jaxfcs.systems.hermitian import Pair
from jaxfcs.systems.lindblad import no_jump_part, without_offset

RESTART = 60


class NoJumpModes(NamedTuple):
    """G = V diag(values) V⁻¹."""

    values: jax.Array
    vectors: jax.Array
    inverse: jax.Array
    damping: jax.Array  # the mean decay rate of a state
    slowest: jax.Array  # the basis state that decays most slowly

    @staticmethod
    @jax.jit
    def of(parts: Parts) -> "NoJumpModes":
        real, imaginary = no_jump_part(without_offset(parts))
        drift, damping = real + 1j * imaginary, -2 * real.diagonal().mean()

        def diagonalised(matrix: jax.Array) -> tuple[jax.Array, ...]:
            values, vectors = unbatched(lambda m: tuple(jnp.linalg.eig(m)))(matrix)
            return values, vectors, invert(vectors)

        def nudged() -> tuple[jax.Array, ...]:
            noise = np.random.default_rng(0).normal(size=drift.shape) / len(drift) ** 0.5
            return diagonalised(drift + 1e-3 * damping * noise.astype(real.dtype))

        # Driven cavities and exceptional points have nearly parallel modes, in which round-off
        # would swamp the result. A nearby matrix has sound ones, and preconditions as well.
        modes = diagonalised(drift)
        values, vectors, inverse = jax.lax.cond(
            abs(modes[2]).max() < by_precision(1e3, 30), lambda: modes, nudged
        )
        return NoJumpModes(values, vectors, inverse, damping, jnp.argmax(real.diagonal()))


def _congruence(matrix: Pair, x: jax.Array) -> jax.Array:
    """A X A† for Hermitian X held as Re X + Im X: six real products in place of eight."""
    real, imaginary = matrix
    first, second = real @ x, imaginary @ x
    return first @ real.T + second @ imaginary.T - (real @ second.T - imaginary @ first.T)


class KrylovInverse(eqx.Module):
    """With a `shift` it inverts W_s − shift; without, W with one equation replaced by the trace."""

    action: MatrixFree
    modes: NoJumpModes
    shift: Any = None
    is_direct = False
    failure = Status.NOT_CONVERGED

    @property
    def row(self) -> jax.Array:
        return self.modes.slowest * (self.action.dimension + 1)

    @property
    def scale(self) -> jax.Array:
        return rate_scale(self.modes.damping / self.action.dimension**0.5)

    @jax.jit(static_argnames="transposed")
    def solve(self, rhs: jax.Array, transposed: bool, tolerance: Any) -> jax.Array:
        action, (values, vectors, inverse, damping, _) = self.action, self.modes
        if transposed:
            action, values = action.transposed(), values.conj()
            vectors, inverse = inverse.conj().T, vectors.conj().T
        rates = values[:, None] + values.conj() - (0 if self.shift is None else self.shift)
        # A dark state never decays, and would make the no-jump part singular.
        reciprocal = 1 / jnp.where(abs(rates) > 1e-6 * damping, rates, -damping)
        into, out_of, gain = ((x.real, x.imag) for x in (inverse, vectors, reciprocal))
        is_row, border = jnp.arange(len(rhs)) == self.row, self.scale * action.trace

        def precondition(x: jax.Array) -> jax.Array:
            real, imaginary = action.to_matrix(x)
            inner = _congruence(into, real + imaginary)
            outer = _congruence(out_of, gain[0] * inner + gain[1] * inner.T)
            return action.to_vector(((outer + outer.T) / 2, (outer - outer.T) / 2))

        def apply(x: jax.Array) -> jax.Array:
            if self.shift is not None:
                return action.apply(x) - self.shift * x
            if transposed:
                return action.apply(jnp.where(is_row, 0, x)) + border * (is_row * x).sum()
            return jnp.where(is_row, border @ x, action.apply(x))

        # JAX's GMRES has absolute thresholds, so it is given a problem of unit size.
        size = jnp.where((largest := abs(rhs).max()) > 0, largest, 1)
        solution, _ = gmres(
            lambda x: apply(precondition(x)),
            rhs / size,
            tol=tolerance,
            restart=RESTART,
            maxiter=1,
            solve_method="incremental",
        )
        return precondition(solution) * size


def krylov_memory(dimension: int, channels: int) -> float:
    return 8.0 * dimension**2 * (2 * RESTART + 24 * channels + 60)

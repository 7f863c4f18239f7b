"""θ(s) of a finite system as the dominant eigenvalue of its dense tilted generator."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxfcs.linalg import invert
from jaxfcs.precision import by_precision, epsilon
from jaxfcs.solvers.dominant import dominant_projector
from jaxfcs.solvers.structure import Structure
from jaxfcs.statistics.branch import Branch
from jaxfcs.statistics.perron import RateEquations
from jaxfcs.statistics.verdict import retry_level, warning_level
from jaxfcs.status import Status, first_failure
from jaxfcs.systems.base import FiniteSystem
from jaxfcs.tracing import batch_maximum


class Eigenpair(Branch):
    """The root is (ρ_s, θ). θ may be degenerate, as it is for several dark states."""

    left: jax.Array
    projector: jax.Array
    deflated: jax.Array  # the inverse of W_s − θ, made invertible with the projector
    is_resolved: jax.Array  # whether these vectors belong to θ, as its derivatives need
    structure: Structure | None = eqx.field(static=True)

    def has_derivatives(self) -> jax.Array:
        return self.is_resolved

    def equations(self, system: FiniteSystem) -> Any:
        generator = system._generator(self.structure.unknowns if self.structure else None)

        def residual(z: jax.Array, s: jax.Array) -> jax.Array:
            state, theta = z[:-1], z[-1]
            bias = (jnp.expm1(-s * generator.channel_weights) * generator.channels(state)).sum(0)
            balance = generator.apply(state) + bias - theta * state
            return jnp.concatenate([balance, (self.left @ state - 1)[None]])

        return residual

    def solve(self, rhs: jax.Array) -> jax.Array:
        source = rhs[:-1]
        change = self.deflated @ (source - self.projector @ source)
        change += self.root[:-1] * (rhs[-1] - self.left @ change)
        return jnp.append(change, -self.left @ source)

    def splits(self, rhs: jax.Array) -> jax.Array:
        source = rhs[:-1]
        stray = self.projector @ source - self.root[:-1] * (self.left @ source)
        degenerate = jnp.trace(self.projector) > 1.5
        return degenerate & (
            abs(stray).sum()
            > by_precision(1e-8, 1e-3) * (abs(source).sum() + self.error / epsilon())
        )


def assess_eigenvalue(theta: Any, error: Any, counted: Any, ceiling: Any) -> jax.Array:
    """Whether θ is inaccurate. As for cumulants, being zero or crossing zero does not count."""
    vanishes = (abs(theta) <= 10 * error) & (error <= by_precision(1e-9, 1e-4) * ceiling)
    return ~(vanishes | (error <= warning_level() * jnp.maximum(abs(theta), 1e-2 * counted)))


def _amplification(inverse: jax.Array, rounding: jax.Array) -> jax.Array:
    """The spectral radius of |inverse| · rounding: near one, round-off can make the matrix singular."""

    def step(vector: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        image = abs(inverse) @ (rounding @ vector)
        return image / jnp.where(image.sum() > 0, image.sum(), 1), image.sum()

    return jax.lax.scan(step, jnp.ones_like(inverse[0]), length=4)[1][-1]


def find_eigenpair(system: FiniteSystem, s: jax.Array, structure: Structure | None) -> Eigenpair:
    generator = system._generator(structure.unknowns if structure else None)
    trace, bias = generator.trace, generator.counted(jnp.expm1(-s * generator.weights))
    matrix = generator.matrix + bias
    power, doubt, converged = dominant_projector(matrix)
    projector = power * (jnp.trace(power) / (power * power.T).sum())
    state = power @ trace
    state /= trace @ state
    left = trace @ power
    left /= left @ state
    # Only the counted jumps change the trace, so a small θ keeps its relative accuracy.
    flows = jnp.expm1(-s * generator.channel_weights) * generator.channels(state) @ trace
    theta, counted = flows.sum(), abs(flows).sum()

    rounding = epsilon() * (generator.magnitude + abs(bias)) @ abs(state)
    slack = abs(matrix @ state - theta * state) + rounding
    busiest = jnp.argmax(trace * (rounding + epsilon() ** 2 * abs(state)))
    error = abs(left - left[busiest] * trace) @ slack + abs(left[busiest]) * epsilon() * (
        trace @ abs(bias) @ abs(state)
    )
    # At an exceptional point l·r vanishes, and θ moves as a root of the residual instead.
    scale = abs(matrix).max()
    error = jnp.fmin(error, scale * jnp.cbrt(slack.sum() / scale)) + doubt
    shifted = matrix - theta * jnp.eye(len(matrix)) - jnp.where(scale > 0, scale, 1) * projector
    # θ may also be well conditioned itself, yet tie with an exceptional point that is not. Just
    # above θ, round-off then counts for far more than θ's own condition explains.
    step = by_precision(1e-7, 1e-2) * scale
    above = matrix - (theta + step) * jnp.eye(len(matrix))
    deflated, resolvent = jax.vmap(invert)(jnp.stack([shifted, above]))
    gain = _amplification(resolvent, epsilon() * (generator.magnitude + abs(bias)))
    tied = gain > jnp.maximum(by_precision(1e-4, 1e-2), 100 * abs(left) @ rounding / step)
    error = jnp.where(tied, jnp.maximum(error, scale * epsilon() ** (1 / 3)), error)
    # Modes too slow to be told apart share the projector, and θ may be any of them.
    spread = abs(projector @ (matrix @ projector - theta * projector)).sum(0).max()
    spread = jnp.where(jnp.trace(projector) > 1.5, spread, 0)
    terms = (abs(projector).sum(0) @ abs(matrix) @ abs(projector)).max()
    counting = abs(generator.counted(abs(generator.weights))).max()
    is_resolved = ~(spread > epsilon() ** 0.5 * jnp.maximum(terms, counting))
    error += spread
    found = converged & jnp.isfinite(theta)

    is_population = system._populations
    if structure is not None and structure.unknowns is not None:
        is_population = is_population[structure.unknowns]
    equations = RateEquations.of(generator, is_population)
    needs_more = equations.are_closed & (s != 0) & ~(error <= retry_level() * abs(theta))
    precise, precise_error = jax.lax.cond(
        batch_maximum(needs_more.astype(jnp.int32)) > 0,
        lambda: equations.theta(s, jnp.nan_to_num(state[is_population], nan=1)),
        lambda: (theta, error),
    )
    improves = needs_more & (precise_error < jnp.nan_to_num(error, nan=jnp.inf))
    agrees = abs(precise - theta) <= warning_level() * abs(precise)
    is_resolved &= ~improves | agrees | (abs(precise) <= precise_error)
    theta, error = jnp.where(improves, precise, theta), jnp.where(improves, precise_error, error)
    found |= improves
    return Eigenpair(
        jnp.append(state, theta),
        error,
        assess_eigenvalue(
            theta, error, counted, trace @ abs(generator.counted(abs(generator.weights))) @ trace
        ),
        first_failure((~found, Status.NOT_CONVERGED)),
        left,
        projector,
        deflated,
        is_resolved,
        structure,
    )

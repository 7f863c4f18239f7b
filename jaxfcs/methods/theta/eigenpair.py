"""θ(s) of a finite equation as the dominant eigenvalue of its dense tilted generator."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxfcs.generators.dense import DenseGenerator
from jaxfcs.generators.equation import MasterEquation
from jaxfcs.generators.structure import Structure
from jaxfcs.methods.theta.branch import Branch, Root
from jaxfcs.methods.theta.dominant import dominant_projector
from jaxfcs.methods.theta.over_s import is_inaccurate
from jaxfcs.methods.theta.perron import PopulationRates
from jaxfcs.methods.verdict import retry_level, warning_level
from jaxfcs.numerics.linalg import invert
from jaxfcs.numerics.precision import by_precision, epsilon
from jaxfcs.numerics.tracing import anywhere_in_batch
from jaxfcs.numerics.types import Flag, Matrix, Scalar, Vector
from jaxfcs.status import Status, first_failure


class Eigenpair(Branch):
    """The root is (ρ_s, θ). θ may be degenerate, as it is for several dark states."""

    left: Vector
    projector: Matrix
    deflated: Matrix  # the inverse of W(s) − θ, made invertible with the projector
    is_resolved: Flag  # whether these vectors belong to θ, as its derivatives need
    structure: Structure | None = eqx.field(static=True)

    def has_derivatives(self) -> Flag:
        return self.is_resolved

    def residual_of(self, equation: MasterEquation) -> Callable[[Root, Scalar], Root]:
        generator = equation.dense(self.structure.unknowns if self.structure else None)

        def residual(z: Root, s: Scalar) -> Root:
            state = z[:-1]
            balance = generator.apply(state) + generator.bias(s, state).sum(0) - z[-1] * state
            return jnp.concatenate([balance, (self.left @ state - 1)[None]])

        return residual

    def solve(self, rhs: Root) -> Root:
        source = rhs[:-1]
        change = self.deflated @ (source - self.projector @ source)
        change += self.root[:-1] * (rhs[-1] - self.left @ change)
        return jnp.append(change, -self.left @ source)

    def splits(self, rhs: Root) -> Flag:
        source = rhs[:-1]
        stray = self.projector @ source - self.root[:-1] * (self.left @ source)
        allowed = by_precision(1e-8, 1e-3) * (abs(source).sum() + self.error / epsilon())
        return _is_degenerate(self.projector) & (abs(stray).sum() > allowed)


def _is_degenerate(projector: Matrix) -> Flag:
    return jnp.trace(projector) > 1.5


def find_eigenpair(equation: MasterEquation, s: Scalar, structure: Structure | None) -> Eigenpair:
    unknowns = structure.unknowns if structure else None
    generator = equation.dense(unknowns)
    tilted = generator.at(s)
    trace = generator.trace
    power, search_error, has_converged = dominant_projector(tilted.matrix)
    projector = power * (jnp.trace(power) / (power * power.T).sum())
    state = power @ trace
    state /= trace @ state
    left = trace @ power
    left /= left @ state
    # Only the counted terms change the trace, so a small θ keeps its relative accuracy.
    flows = generator.bias(s, state) @ trace
    theta = flows.sum()

    scale = abs(tilted.matrix).max()
    eye = jnp.eye(len(trace))
    step = by_precision(1e-7, 1e-2) * scale
    shifted = tilted.matrix - theta * eye - jnp.where(scale > 0, scale, 1) * projector
    above = tilted.matrix - (theta + step) * eye
    deflated, resolvent = jax.vmap(invert)(jnp.stack([shifted, above]))

    error = search_error + _residual_error(generator, s, theta, left, state)
    # θ may be well conditioned itself, yet tie with an exceptional point that is not. Just above
    # θ, round-off then counts for far more than θ's own condition explains.
    gain = _amplification(resolvent, epsilon() * tilted.magnitude)
    own_gain = epsilon() * abs(left) @ tilted.magnitude @ abs(state) / step
    is_tied = gain > jnp.maximum(by_precision(1e-4, 1e-2), 100 * own_gain)
    error = jnp.where(is_tied, jnp.maximum(error, scale * epsilon() ** (1 / 3)), error)

    # Modes too slow to be told apart share the projector, and θ may be any of them.
    spread = abs(projector @ (tilted.matrix @ projector - theta * projector)).sum(0).max()
    spread = jnp.where(_is_degenerate(projector), spread, 0)
    terms = (abs(projector).sum(0) @ abs(tilted.matrix) @ abs(projector)).max()
    full_activity = trace @ generator.absolute().derivative(1, trace)
    is_resolved = ~(spread > epsilon() ** 0.5 * jnp.maximum(terms, full_activity))
    error += spread
    is_found = has_converged & jnp.isfinite(theta)

    if generator.counting.counts_jumps:
        is_population = equation.is_population[slice(None) if unknowns is None else unknowns]
        rates = PopulationRates.of(generator, is_population)
        needs_more = rates.are_closed & (s != 0) & ~(error <= retry_level() * abs(theta))
        precise, precise_error = jax.lax.cond(
            anywhere_in_batch(needs_more),
            lambda: rates.theta(s, jnp.nan_to_num(state[is_population], nan=1)),
            lambda: (theta, error),
        )
        improves = needs_more & (precise_error < jnp.nan_to_num(error, nan=jnp.inf))
        agrees = abs(precise - theta) <= warning_level() * abs(precise)
        is_resolved &= ~improves | agrees | (abs(precise) <= precise_error)
        is_found |= improves
        theta = jnp.where(improves, precise, theta)
        error = jnp.where(improves, precise_error, error)

    status = first_failure(
        (~is_found, Status.NOT_CONVERGED),
        (is_inaccurate(theta, error, abs(flows).sum(), full_activity), Status.INACCURATE),
    )
    root = jnp.append(state, theta)
    return Eigenpair(root, error, status, left, projector, deflated, is_resolved, structure)


def _residual_error(
    generator: DenseGenerator, s: Scalar, theta: Scalar, left: Vector, state: Vector
) -> Scalar:
    """l·R, where the multiple of the trace in l meets only the round-off of θ itself."""
    tilted = generator.at(s)
    trace = generator.trace
    rounding = epsilon() * tilted.magnitude @ abs(state)
    residual = abs(tilted.apply(state) - theta * state) + rounding
    busiest = jnp.argmax(trace * (rounding + epsilon() ** 2 * abs(state)))
    error = abs(left - left[busiest] * trace) @ residual
    error += abs(left[busiest]) * epsilon() * (trace @ abs(generator.bias_matrix(s)) @ abs(state))
    # At an exceptional point l·r vanishes, and θ moves as a root of the residual instead.
    scale = abs(tilted.matrix).max()
    return jnp.fmin(error, scale * jnp.cbrt(residual.sum() / scale))


def _amplification(inverse: Matrix, rounding: Matrix) -> Scalar:
    """The spectral radius of |inverse| · rounding: near one, round-off can make the matrix singular."""

    def step(vector: Vector, _: None) -> tuple[Vector, Scalar]:
        image = abs(inverse) @ (rounding @ vector)
        return image / jnp.where(image.sum() > 0, image.sum(), 1), image.sum()

    return jax.lax.scan(step, jnp.ones_like(inverse[0]), length=4)[1][-1]

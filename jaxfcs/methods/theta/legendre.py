"""The Legendre transform of θ(s), by golden-section search on its values alone.

θ may have kinks and may end, and all currents share each evaluation, so Optimistix does not fit.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfcs.methods.theta.over_s import ScgfResult
from jaxfcs.numerics.precision import by_precision
from jaxfcs.numerics.settings import full_precision
from jaxfcs.numerics.tracing import detach, while_loop
from jaxfcs.numerics.types import Index, Scalar, Tree
from jaxfcs.status import Status, has_value

ByCurrent = Float[Array, " currents"]
Theta = Callable[[Tree, ByCurrent], ScgfResult]
"""Takes a system and values of s."""

_GOLDEN = (3 - 5**0.5) / 2
_DOUBLINGS = 5  # of s, from where the search starts to the farthest that it may go


def legendre_transform(
    theta_of: Theta, system: Tree, current: ByCurrent, unit: Scalar
) -> tuple[ByCurrent, Int[Array, " currents"]]:
    """sup_s [−s j − θ(s)] and its status. `unit` is the largest weight."""
    s, value, status = _maximise(theta_of, *detach((system, current, unit)))
    return _envelope(theta_of, (system, current), (s, value)), status


class _Bracket(NamedTuple):
    low: ByCurrent
    best: ByCurrent
    high: ByCurrent
    value: ByCurrent
    sections: Index


def _maximise(theta_of: Theta, system: Tree, current: ByCurrent, unit: Scalar) -> tuple[Array, ...]:
    def gain(s: ByCurrent) -> ByCurrent:
        theta = theta_of(system, s).theta
        return jnp.where(jnp.isnan(theta), -jnp.inf, -s * current - theta)

    # Beyond this, one of W and its tilt is lost to round-off.
    farthest = by_precision(40, 12) / jnp.where(unit > 0, unit, 1)
    zero = jnp.zeros_like(current)

    def edge(direction: int) -> ByCurrent:
        """A point on this side beyond which the gain no longer rises."""

        def farther(state: tuple[ByCurrent, ByCurrent, Bool[Array, " currents"]]) -> tuple:
            s, value, is_rising = state
            s = jnp.where(is_rising, 2 * s, s)
            new = gain(s)
            return s, new, is_rising & (new > value) & (abs(s) < farthest)

        start = zero + direction * farthest / 2 ** (_DOUBLINGS + 1)
        return while_loop(lambda state: state[2].any(), farther, (start, zero, zero == 0))[0]

    def narrowed(bracket: _Bracket) -> _Bracket:
        trial = _next_trial(bracket)
        return _keep_better(bracket, trial, gain(trial))

    sections = int(by_precision(72, 32))  # which narrow the bracket to its last digit
    start = _Bracket(edge(-1), zero, edge(1), zero, jnp.int32(0))
    _, s, _, value, _ = while_loop(lambda bracket: bracket.sections < sections, narrowed, start)

    at_zero = theta_of(system, zero)
    at_best = theta_of(system, s)
    runs_off = (abs(s) > 0.999 * farthest) & (s * current < 0)
    # θ stays bounded on a side only if no current flows that way for good.
    is_unreachable = runs_off & (at_best.theta <= 10 * at_best.error)
    value = jnp.where(is_unreachable, jnp.inf, jnp.where(runs_off, jnp.nan, value))
    has_few_digits = at_best.error > by_precision(1e-4, 1e-2) * abs(at_best.theta)
    is_poor = ~is_unreachable & (runs_off | (has_few_digits & (at_best.status != Status.OK)))
    is_defined = has_value(at_zero.status) & ~jnp.isnan(current)
    status = jnp.where(is_defined, is_poor * jnp.int8(Status.INACCURATE), at_zero.status)
    return s, jnp.where(is_defined, value, jnp.nan), status


@jax.jit
def _next_trial(bracket: _Bracket) -> ByCurrent:
    below = bracket.low - bracket.best
    above = bracket.high - bracket.best
    return bracket.best + _GOLDEN * jnp.where(above > -below, above, below)


@jax.jit
def _keep_better(bracket: _Bracket, trial: ByCurrent, gain: ByCurrent) -> _Bracket:
    is_better = gain > bracket.value
    best = jnp.where(is_better, trial, bracket.best)
    worse = jnp.where(is_better, bracket.best, trial)
    low = jnp.where(worse < best, worse, bracket.low)
    high = jnp.where(worse > best, worse, bracket.high)
    return _Bracket(low, best, high, jnp.maximum(gain, bracket.value), bracket.sections + 1)


def _gain(theta_of: Theta, arguments: Tree, s: ByCurrent) -> ByCurrent:
    system, current = arguments
    return -s * current - theta_of(system, s).theta


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _envelope(theta_of: Theta, arguments: Tree, found: Tree) -> ByCurrent:
    return found[1]


@_envelope.defjvp
@full_precision
def _envelope_jvp(theta_of: Theta, primals: Tree, tangents: Tree) -> tuple[ByCurrent, ByCurrent]:
    # At the maximum s drops out of the first derivative; it moves only in the higher ones.
    s = jnp.where(jnp.isfinite(primals[1][1]), _maximiser(theta_of, *primals), 0)
    _, change = jax.jvp(lambda x: _gain(theta_of, x, s), primals[:1], tangents[:1])
    return _envelope(theta_of, *primals), change


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _maximiser(theta_of: Theta, arguments: Tree, found: Tree) -> ByCurrent:
    return found[0]


@_maximiser.defjvp
@full_precision
def _maximiser_jvp(theta_of: Theta, primals: Tree, tangents: Tree) -> tuple[ByCurrent, ByCurrent]:
    def slope(arguments: Tree, s: ByCurrent) -> ByCurrent:
        return jax.jvp(lambda x: _gain(theta_of, arguments, x), (s,), (jnp.ones_like(s),))[1]

    s = _maximiser(theta_of, *primals)
    _, curvature = jax.jvp(lambda x: slope(primals[0], x), (s,), (jnp.ones_like(s),))
    _, change = jax.jvp(lambda x: slope(x, s), primals[:1], tangents[:1])
    return s, -change / curvature

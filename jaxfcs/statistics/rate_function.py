"""The large-deviation rate function: the Legendre transform of θ(s)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfcs.numerics.settings import full_precision
from jaxfcs.precision import by_precision
from jaxfcs.statistics.scgf import theta_of
from jaxfcs.status import Status, has_value, raise_if_undefined, warn
from jaxfcs.systems.base import System, check_system
from jaxfcs.systems.convert import as_finite
from jaxfcs.tracing import detach, peek, while_loop

_GOLDEN = (3 - 5**0.5) / 2


def _sections() -> int:
    return int(by_precision(72, 32))


def _farthest() -> float:
    return by_precision(40, 12)  # of s w: beyond it one of W and its tilt is lost to round-off


_DOUBLINGS = 5


@full_precision
def rate_function(system: System, current: Any) -> jax.Array:
    """I(j) = sup_s [−s j − θ(s)], so that P(K = j t) decays as e^(−t I(j)).

    It is infinite for a current that cannot flow. Across a kink of θ it is the convex envelope.

    >>> poisson = fcs.Lindblad([[0]], [[[1]]])
    >>> print(fcs.rate_function(poisson, [-1, 0, 1, np.e]).round(9) + 0)
    [inf  1.  0.  1.]
    """
    check_system(system, "rate_function")
    current = as_finite(current, "current")
    flat = current.ravel()
    s, value, status = _maximise(*detach((system, flat)))
    if (known := peek((status, value))) is not None:
        raise_if_undefined(int(known[0].max(initial=0)))
        if np.any(known[0] == Status.INACCURATE):
            warn(
                "the rate function is inaccurate or NaN at some currents, too far out for θ(s) to follow."
            )
    return _envelope((system, flat), (s, value)).reshape(current.shape)


def _maximise(system: Any, current: jax.Array) -> tuple[jax.Array, ...]:
    """By values alone, since θ may have kinks and may end."""

    def gain(s: jax.Array) -> jax.Array:
        theta = theta_of(system, s, "auto").theta
        return jnp.where(jnp.isnan(theta), -jnp.inf, -s * current - theta)

    largest = system._largest_weight()
    farthest = _farthest() / jnp.where(largest > 0, largest, 1)
    zero = jnp.zeros_like(current)

    def edge(direction: int) -> jax.Array:
        """A point on this side beyond which the gain no longer rises."""

        def farther(state: Any) -> Any:
            s, value, rising = state
            s = jnp.where(rising, 2 * s, s)
            return s, (new := gain(s)), rising & (new > value) & (abs(s) < farthest)

        start = zero + direction * farthest / 2 ** (_DOUBLINGS + 1)
        return while_loop(lambda state: state[2].any(), farther, (start, zero, zero == 0))[0]

    def narrow(state: Any) -> Any:
        return _keep_better(state, trial := _next_trial(state), gain(trial))

    start = edge(-1), zero, edge(1), zero, jnp.int32(0)
    _, s, _, value, _ = while_loop(lambda state: state[-1] < _sections(), narrow, start)
    at_zero, at_best = theta_of(system, zero, "auto"), theta_of(system, s, "auto")
    # θ stays bounded on a side only if no current flows that way for good.
    runs_off = (abs(s) > 0.999 * farthest) & (s * current < 0)
    unreachable = runs_off & (at_best.theta <= 10 * at_best.error)
    value = jnp.where(unreachable, jnp.inf, jnp.where(runs_off, jnp.nan, value))
    poor = ~unreachable & (
        runs_off
        | (at_best.error > by_precision(1e-4, 1e-2) * abs(at_best.theta)) & (at_best.status != 0)
    )
    defined = has_value(at_zero.status) & ~jnp.isnan(current)
    return (
        s,
        jnp.where(defined, value, jnp.nan),
        jnp.where(defined, poor * jnp.int8(Status.INACCURATE), at_zero.status),
    )


@jax.jit
def _next_trial(state: Any) -> jax.Array:
    low, best, high, *_ = state
    return best + _GOLDEN * jnp.where(high - best > best - low, high - best, low - best)


@jax.jit
def _keep_better(state: Any, trial: jax.Array, gain: jax.Array) -> Any:
    low, best, high, value, count = state
    better = gain > value
    best, worse = jnp.where(better, trial, best), jnp.where(better, best, trial)
    low, high = jnp.where(worse < best, worse, low), jnp.where(worse > best, worse, high)
    return low, best, high, jnp.maximum(gain, value), count + 1


@jax.custom_jvp
def _envelope(arguments: Any, found: Any) -> jax.Array:
    return found[1]


@_envelope.defjvp
@full_precision
def _envelope_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # At the maximum s drops out of the first derivative; it moves only in the higher ones.
    s = _maximiser(*primals)
    finite = jnp.isfinite(primals[1][1])
    change = jax.jvp(lambda x: _gain(x, jnp.where(finite, s, 0)), primals[:1], tangents[:1])[1]
    return _envelope(*primals), change


def _gain(arguments: Any, s: jax.Array) -> jax.Array:
    return -s * arguments[1] - theta_of(arguments[0], s, "auto").theta


@jax.custom_jvp
def _maximiser(arguments: Any, found: Any) -> jax.Array:
    return found[0]


@_maximiser.defjvp
@full_precision
def _maximiser_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    def slope(arguments: Any, s: jax.Array) -> jax.Array:
        return jax.jvp(lambda x: _gain(arguments, x), (s,), (jnp.ones_like(s),))[1]

    s = _maximiser(*primals)
    curvature = jax.jvp(lambda x: slope(primals[0], x), (s,), (jnp.ones_like(s),))[1]
    return s, -jax.jvp(lambda x: slope(x, s), primals[:1], tangents[:1])[1] / curvature

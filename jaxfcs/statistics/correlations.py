"""Correlations in time between counted jumps. Every jump with a weight other than zero is one click."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxfcs.numerics.settings import full_precision
from jaxfcs.precision import epsilon
from jaxfcs.solvers.choice import Choice
from jaxfcs.statistics.evolution import evolve
from jaxfcs.statistics.finite_time import dense_choice, starting_point
from jaxfcs.statistics.verdict import warning_level
from jaxfcs.status import Status, UndefinedError, flag_if, has_value
from jaxfcs.systems.base import FiniteSystem, System, check_system
from jaxfcs.systems.convert import as_finite
from jaxfcs.tracing import detach, peek


@full_precision
def waiting_times(system: System, tau: Any) -> jax.Array:
    """The density of the time τ from one click to the next, Tr J e^((W − J)τ) Jρ / Tr Jρ.

    >>> poisson = fcs.Lindblad([[0]], [[[1]]], rates=[2])
    >>> print(fcs.waiting_times(poisson, np.log([1, 2])))
    [2.  0.5]
    """
    check_system(system, "waiting_times", FiniteSystem)
    return _after_a_click(system, as_finite(tau, "tau", non_negative=True), True)


@full_precision
def g2(system: System, tau: Any) -> jax.Array:
    """The second-order coherence of the clicks, Tr J e^(W|τ|) Jρ / (Tr Jρ)².

    >>> print(fcs.g2(fcs.models.driven_atom(1.0, 4.0), [0, 100]).round(12) + 0)
    [0. 1.]
    """
    check_system(system, "g2", FiniteSystem)
    tau = as_finite(tau, "tau")
    return _after_a_click(system, jnp.where(tau < 0, -tau, tau), False)


def _after_a_click(system: Any, tau: jax.Array, exclusive: bool) -> jax.Array:
    way = dense_choice(system, copies=2)
    state, status = starting_point(system, None, way)
    values, scale, clicks = _correlation(system, state, tau, False, way, exclusive)
    if (known := peek(clicks)) is not None and not known:
        raise UndefinedError(
            "system never clicks in its steady state, so nothing follows a click. Drive it, or "
            "give a jump a weight other than zero.",
            Status.INVALID_INPUT,
        )
    again, _, _ = _correlation(*detach((system, state, tau)), True, way, exclusive)
    agrees = abs(detach(values) - again) <= warning_level() / 10 * jnp.maximum(abs(again), scale)
    flag_if(
        has_value(status) & clicks & ~agrees.all(),
        "the correlation may be inaccurate or NaN at some tau: over so long a time, the fastest "
        "oscillation or rate of the system outruns the working precision.",
    )
    return jnp.where(has_value(status) & clicks, values, jnp.nan)


@functools.partial(jax.jit, static_argnums=(4, 5))
def _correlation(
    system: FiniteSystem,
    state: jax.Array,
    tau: jax.Array,
    is_check: Any,
    way: Choice,
    exclusive: bool,
) -> tuple[jax.Array, ...]:
    """The values, the size below which they are negligible, and whether there are clicks."""
    generator, valid = system._sanitised()._generator(way.unknowns), jnp.isfinite(tau) & (tau >= 0)
    jump = generator.counted(generator.weights != 0)
    detector = generator.trace @ jump
    rate = detector @ state
    clicks = rate > 100 * epsilon() * (generator.trace @ abs(jump) @ abs(state))
    rate = jnp.where(clicks, rate, 1)
    after, times = jump @ state / rate, jnp.where(valid, tau, 0).ravel()
    if exclusive:
        states = evolve(generator.matrix - jump, generator.trace, detector, after, times, is_check)
        values, scale = states @ detector, rate / (1 + rate * tau)
    else:
        states = evolve(generator.matrix, generator.trace, 0 * detector, after, times, is_check)
        values, scale = states @ detector / rate, jnp.ones_like(rate)
    return jnp.where(valid, values.reshape(tau.shape), jnp.nan), detach(1e-2 * scale), clicks

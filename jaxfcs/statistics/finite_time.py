"""Cumulants of the count in a window of finite length."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfcs.limits import check_order
from jaxfcs.numerics.settings import full_precision
from jaxfcs.solvers.choice import Choice, choices, require_dense_memory
from jaxfcs.statistics.cumulants import best_attempt, report, require_dissipation
from jaxfcs.statistics.gaussian.dispatch import stationary_gaussian
from jaxfcs.statistics.gaussian.propagator import GaussianFlow
from jaxfcs.statistics.propagator import FiniteFlow, Flow, propagate
from jaxfcs.statistics.states import estimate_states
from jaxfcs.statistics.taylor import to_derivatives
from jaxfcs.statistics.verdict import input_checks, warning_level
from jaxfcs.status import (
    Status,
    UndefinedError,
    first_failure,
    flag_if,
    has_value,
    raise_if_undefined,
)
from jaxfcs.systems.base import FiniteSystem, System, check_system
from jaxfcs.systems.convert import as_finite
from jaxfcs.systems.gaussian import Gaussian, as_gaussian_state
from jaxfcs.systems.state import as_density_matrix, initial_vector
from jaxfcs.tracing import detach, peek


@full_precision
def finite_time_cumulants(
    system: System, t: Any, order: int, *, initial_state: Any = None
) -> jax.Array:
    """The cumulants of the count K(t) between the times 0 and t, not divided by t.

    Args:
        system: a finite-dimensional or Gaussian system.
        t: a time, or an array of them.
        order: the highest cumulant.
        initial_state: a ket, a density matrix or a `GaussianState`; the steady state by default.

    Returns:
        An array of shape `(*t.shape, order)`.

    >>> decay = fcs.Lindblad(0 * sigmax(), [sigmam()])
    >>> print(fcs.finite_time_cumulants(decay, np.log(2), 2, initial_state=[1, 0]))
    [0.5  0.25]
    """
    check_system(system, "finite_time_cumulants", FiniteSystem, Gaussian)
    order, t = check_order(order), as_finite(t, "t", non_negative=True)
    way = dense_choice(system, copies=4 * order)
    start, status = starting_point(system, initial_state, way)
    values = window_cumulants(system, t, start, order, way, 0)
    if (known := peek(values)) is not None and not np.isfinite(known).all():
        raise UndefinedError(
            "t is too long for this system: the cumulants overflow. Use a shorter t."
        )
    again = window_cumulants(*detach((system, t, start)), order, way, 3)
    flag_if(
        has_value(status) & ~_agree(detach(values), again),
        "the finite-time cumulants may be inaccurate: two evaluations differ. The system is too "
        "stiff for this t, or the order too high.",
    )
    return jnp.where(has_value(status), values, jnp.nan)


def dense_choice(system: System, copies: float) -> Choice:
    """The way for statistics that need the whole generator as a matrix."""
    if not isinstance(system, FiniteSystem):
        return choices(system, "auto")[0]
    way = choices(system, "dense")[0]
    require_dense_memory(system, way.structure, copies)
    return way


def starting_point(system: Any, initial_state: Any, way: Choice) -> tuple[Any, Any]:
    """The given state or the steady one, as a `GaussianState` or as unknowns, and its status."""
    if initial_state is None:
        require_dissipation(system)
        return stationary_start(system, way)
    if isinstance(system, Gaussian):
        return as_gaussian_state(system, initial_state), first_failure(*input_checks(system))
    vector, is_state = initial_vector(system, as_density_matrix(system, initial_state))
    status = first_failure(*input_checks(system), (~is_state, Status.INVALID_INPUT))
    return vector if way.unknowns is None else vector[way.unknowns], status


def stationary_start(system: Any, way: Choice, *, raises: bool = True) -> tuple[Any, Any]:
    if isinstance(system, Gaussian):
        start, status = stationary_gaussian(system)
        if raises and (known := peek(status)) is not None:
            raise_if_undefined(int(known))
        if raises:
            flag_if(status == Status.INACCURATE, "the steady state may be inaccurate.")
        return start, status
    ways = [way, *choices(system, "dense", way.structure)[1:]]
    result = best_attempt(lambda way: estimate_states(system, 0, way), ways)[0]
    if raises:
        report(result, "the steady state")
    return jnp.where(has_value(result.status), result.cumulants[0], 0), result.status


def flow_of(system: Any, start: Any, order: int, way: Choice, s: Any = None) -> Flow:
    if isinstance(system, Gaussian):
        return GaussianFlow.of(system._phase_space(), start, order, s)
    return FiniteFlow.of(system._generator(way.unknowns), start, order, s)


@functools.partial(jax.jit, static_argnums=(3, 4))
def window_cumulants(
    system: System, t: jax.Array, start: Any, order: int, way: Choice, extra_doublings: Any = 0
) -> jax.Array:
    flow, valid = flow_of(system._sanitised(), start, order, way), jnp.isfinite(t) & (t >= 0)

    def at(t: jax.Array) -> jax.Array:
        return to_derivatives(propagate(flow, t, order, extra_doublings)[1:])

    values = jnp.vectorize(at, signature="()->(n)")(jnp.where(valid, t, 0))
    return jnp.where(valid[..., None], values, jnp.nan)


@jax.jit
def _agree(values: jax.Array, again: jax.Array) -> jax.Array:
    """`again` took a different first step, so its round-off is independent."""
    # As for long-time cumulants, one that is far below its neighbours is passing through zero.
    padded = jnp.pad(abs(values), [(0, 0)] * (values.ndim - 1) + [(1, 1)])
    neighbours = jnp.maximum(
        padded[..., :-2], jnp.where(np.arange(values.shape[-1]) == 0, padded[..., 2:], 0)
    )
    scale = jnp.maximum(abs(values), 1e-2 * neighbours)
    allowed = jnp.maximum(warning_level() * scale / 10, warning_level() ** 2)
    return (abs(values - again) <= allowed).all() & (values >= -allowed)[..., 1:2].all()

"""The steady state and its derivatives in s."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxfcs.limits import check_order
from jaxfcs.numerics.settings import full_precision
from jaxfcs.precision import epsilon
from jaxfcs.solvers.choice import Choice, choices, compiles_whole, require_dense_memory
from jaxfcs.solvers.factored import probe_vector
from jaxfcs.solvers.factorise import factor
from jaxfcs.solvers.kernel import kernel_of
from jaxfcs.statistics.cumulants import (
    NOT_UNIQUE,
    best_attempt,
    report,
    require_dissipation,
    unless_unique,
)
from jaxfcs.statistics.mixtures import prepare_start
from jaxfcs.statistics.recursion import recursion
from jaxfcs.statistics.verdict import Estimate, Verdict, conclude, input_checks
from jaxfcs.status import InputError, Status
from jaxfcs.systems.base import FiniteSystem, System, check_system
from jaxfcs.systems.convert import as_finite
from jaxfcs.systems.state import initial_vector
from jaxfcs.tracing import detach, peek


@full_precision
def steady_state(
    system: System, *, initial_state: Any = None, solver: str = "auto", t: Any = 0.0
) -> Any:
    """The state ρ with W[ρ] = 0 and Tr ρ = 1: `(d, d)`, or `(n,)` for a `RateMatrix`.

    With several steady states, it is the long-time average from `initial_state`. For a `Gaussian`
    it has `.mean` and `.covariance`. For a `Periodic` it is the state that repeats, at the time
    `t`; the axes of an array of times come first.

    >>> print(fcs.steady_state(fcs.RateMatrix([[0, 3.0], [1.0, 0]])))
    [0.75 0.25]
    """
    check_system(system, "steady_state")
    start, t = prepare_start(system, initial_state), as_finite(t, "t")
    if not hasattr(system, "weights"):
        return periodic_state(system, t, solver)
    states = states_of(system, 0, solver, start)
    return jax.tree.map(lambda x: jnp.broadcast_to(x[0], t.shape + x.shape[1:]), states)


@functools.singledispatch
def periodic_state(system: Any, t: jax.Array, solver: str) -> Any:
    raise NotImplementedError


@full_precision
def biased_states(system: System, order: int, *, solver: str = "auto") -> Any:
    """ρ^(n) = ∂ⁿρ_s/∂sⁿ at s = 0 for n = 0..order, stacked; Tr ρ^(n) = δ_n0.

    >>> fcs.biased_states(fcs.Lindblad(sigmax(), [sigmam()]), 3).shape
    (4, 2, 2)
    """
    check_system(system, "biased_states")
    return states_of(system, check_order(order, lowest=0), solver)


@functools.singledispatch
def states_of(system: Any, order: int, solver: str, start: Any = None) -> Any:
    raise InputError(f"biased_states does not support a {type(system).__name__} system.")


@states_of.register
def _(system: FiniteSystem, order: int, solver: str, start: Any = None) -> jax.Array:
    ways = choices(system, solver, None, False)
    if start is None:
        require_dissipation(system)
    result, _ = best_attempt(lambda way: estimate_states(system, order, way), ways)
    if start is not None and peek(result.status) in (None, *NOT_UNIQUE):
        require_dense_memory(system, None, copies=2)
        result = unless_unique(result, _long_time_average(system, start))
    report(result, "the state")
    return system._to_state(result.cumulants)


def estimate_states(system: FiniteSystem, order: int, choice: Choice) -> Estimate:
    """One attempt, with the states as unknowns in the place of the cumulants."""
    return (_compiled_attempt if compiles_whole(choice) else _attempt)(system, order, choice)


def _attempt(system: FiniteSystem, order: int, choice: Choice) -> Estimate:
    checks, system = input_checks(system, choice.structure), system._sanitised()
    factored = factor(system, choice)
    expansion = recursion(factored, order, last_state=True)
    # The error of one generic expectation value stands for that of the state.
    fixed, (states, slacks) = detach(factored), detach(expansion[1:])
    sensitivity = abs(fixed.solve_adjoint(jnp.asarray(probe_vector(len(states[0])))))
    errors = [sensitivity @ slack + epsilon() for slack in slacks]
    relative = jnp.stack([e / (1 + abs(x).sum()) for e, x in zip(errors, states, strict=True)])
    verdict = Verdict(expansion.states, errors, relative.max())
    return conclude(verdict, *checks, (factored.status != Status.OK, factored.status))


_compiled_attempt = jax.jit(_attempt, static_argnums=(1, 2))


@jax.jit
def _long_time_average(system: FiniteSystem, start: Any) -> Estimate:
    checks, system = input_checks(system), system._sanitised()
    (vector, is_state), kernel = initial_vector(system, start), kernel_of(system._generator())
    verdict = Verdict([kernel.projector @ vector], [kernel.rounding], kernel.rounding)
    return conclude(verdict, *checks, (~is_state, Status.INVALID_INPUT))

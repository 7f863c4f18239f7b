"""Cumulants per unit time."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfcs.limits import check_order
from jaxfcs.numerics.settings import full_precision
from jaxfcs.solvers.choice import Choice, is_small
from jaxfcs.solvers.plans import Plan, resolve
from jaxfcs.statistics.estimate import estimate
from jaxfcs.statistics.mixtures import (
    FROM_START,
    estimate_from,
    estimate_if_all_agree,
    prepare_start,
)
from jaxfcs.statistics.moments import count_expectation_values
from jaxfcs.statistics.tuned import is_unrolled
from jaxfcs.statistics.verdict import Estimate
from jaxfcs.status import InputError, Status, UndefinedError, raise_if_undefined, record, warn
from jaxfcs.systems.base import FiniteSystem, System, check_system
from jaxfcs.systems.convert import as_real
from jaxfcs.tracing import is_traced, peek

NOT_UNIQUE = (Status.NOT_UNIQUE, Status.NOT_CONVERGED)
METHODS = ("recursion", "autodiff", "moments")


class CumulantResult(eqx.Module):
    """Cumulants with what is known of their quality.

    Attributes:
        cumulants: κ₁..κ_order.
        error: the estimated absolute error of each.
        status: a `Status` code.
        solver: the name of the solver that gave them.
        expectation_values: for `method="moments"`, how many the hierarchy needed; else None.
    """

    cumulants: jax.Array
    error: jax.Array
    status: jax.Array
    solver: str = eqx.field(static=True)
    expectation_values: Any = None


@full_precision
def cumulants(
    system: System,
    order: int,
    *,
    method: str = "recursion",
    solver: str | Plan = "auto",
    initial_state: Any = None,
    refine: bool = False,
    full_output: bool = False,
) -> Any:
    """The cumulants per unit time, κ_n = (−1)^n θ^(n)(0), for n = 1..order.

    Args:
        system: what evolves and what is counted.
        order: the highest cumulant, from 1 to 32.
        method: `"recursion"` for the ρ^(n) recursion, `"autodiff"` to differentiate θ(s), or
            `"moments"` for the hierarchy of expectation values.
        solver: `"auto"`, `"dense"`, `"sparse"`, `"krylov"` or a `plan`.
        initial_state: a ket or density matrix, which matters if there are several steady states.
            Orders that then have no long-time rate are NaN.
        refine: refine every solve with compensated residuals. On concrete input this happens
            whenever the error estimate calls for it; under `jit` or `vmap`, only if asked.
        full_output: return an object with `.cumulants`, `.error`, `.status` and `.solver`.

    Returns:
        A real array of shape `(order,)`.

    >>> atom = fcs.Lindblad(sigmax(), [sigmam()], rates=[4])
    >>> print(fcs.cumulants(atom, 3) * 27)
    [18.  6.  2.]
    """
    check_system(system, "cumulants")
    order = check_order(order)
    check_method(method)
    start, ways = prepare_start(system, initial_state), resolve(system, solver, refine)
    if start is None:
        require_dissipation(system)
    result, way = best_attempt(lambda way: estimate(system, order, method, way), ways)
    unrolled = is_traced(system) and is_unrolled(way, order, method)
    name = "dense" if way.solver == "unrolled" and not unrolled else way.solver
    status = peek(result.status)
    if status is None and start is not None:
        result = unless_unique(result, estimate_from(system, order, method, start))
    elif status in NOT_UNIQUE and start is not None:
        result, name = estimate_from(system, order, method, start), FROM_START
    elif status == Status.NOT_UNIQUE and isinstance(system, FiniteSystem) and is_small(system):
        result, name = estimate_if_all_agree(system, order, method), FROM_START
    report(result)
    if not full_output:
        return result.cumulants
    count = count_expectation_values(system, order) if method == "moments" else None
    return CumulantResult(result.cumulants, result.error, result.status, name, count)


def unless_unique(unique: Estimate, projected: Estimate) -> Estimate:
    several = jnp.isin(unique.status, jnp.array(NOT_UNIQUE))
    return jax.tree.map(lambda a, b: jnp.where(several, b, a), unique, projected)


def check_method(method: str) -> None:
    if method not in METHODS:
        raise InputError(f"method must be one of {METHODS}, got {method!r}.")


def require_dissipation(system: System) -> None:
    known = peek(system)
    if known is not None and not known._is_dissipative():
        raise UndefinedError(
            "system has no dissipation: every rate or jump is zero, so it has no unique steady "
            "state and nothing to count. Give it a jump with a positive rate.",
            Status.NOT_UNIQUE,
        )


def best_attempt(
    attempt: Callable[[Choice], Estimate], ways: Sequence[Choice]
) -> tuple[Estimate, Choice]:
    """Tries each way until one is good enough. Under `jit` or `vmap` the first must do."""
    best, best_way = attempt(ways[0]), ways[0]
    for way in ways[1:]:
        known = peek(best)
        if known is None or known.is_settled():
            break
        # Refining cannot help an iteration that stalls, nor another solver one that succeeds.
        stalled = way.solver == best_way.solver and known.status == Status.NOT_CONVERGED
        if stalled or (known.status == Status.OK and way.solver != best_way.solver != "unrolled"):
            continue
        other = attempt(way)
        if peek(other).improves_on(known):
            best, best_way = other, way
    return best, best_way


def report(result: Estimate, what: str = "the cumulants") -> None:
    """On concrete input, raises for an undefined result and warns of an inaccurate one."""
    known = peek(result)
    if known is None:
        record(result.status)
        return
    raise_if_undefined(int(known.status))
    if known.status == Status.INACCURATE:
        warn(
            f"{what} may be inaccurate: the estimated error is {known.error}. The system is "
            "ill-conditioned, or the order too high for the working precision."
        )
    if known.status == Status.NO_LONG_TIME_RATE:
        warn(
            "the higher cumulants are NaN: initial_state populates phases with different "
            "statistics, so they grow faster than t. phases() gives those of each phase."
        )


def as_cumulants(kappa: Any, least: int) -> jax.Array:
    array = jnp.asarray(as_real(kappa, "kappa"))
    if array.ndim == 0 or array.shape[-1] < least:
        raise InputError(
            f"kappa must hold at least {least} cumulant(s) along its last axis, got shape "
            f"{np.shape(array)}."
        )
    return array


def fano(kappa: Any) -> jax.Array:
    """The Fano factor κ₂/κ₁, from cumulants along the last axis.

    >>> print(fcs.fano([2.0, 1.0, 0.3]))
    0.5
    """
    array = as_cumulants(kappa, 2)
    return array[..., 1] / array[..., 0]


def factorial_cumulants(kappa: Any) -> jax.Array:
    """The factorial cumulants Σ_k s(n, k) κ_k, from cumulants along the last axis.

    They vanish beyond the first for a Poisson process.

    >>> print(fcs.factorial_cumulants([2.0, 2.0, 2.0]))
    [2. 0. 0.]
    """
    array = as_cumulants(kappa, 1)
    # Term by term, so that a NaN at a high order leaves the lower ones alone.
    stirling = (np.poly(np.arange(n))[-2::-1] for n in range(1, array.shape[-1] + 1))
    return jnp.stack([(array[..., : len(row)] * row).sum(-1) for row in stirling], -1)

"""One attempt at the cumulants: a pure function of the system, for `jit`, `vmap` and `grad`."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from jaxfcs.solvers.choice import Choice, choices, compiles_whole, require_dense_memory
from jaxfcs.solvers.factored import Factored
from jaxfcs.solvers.factorise import factor
from jaxfcs.solvers.state_reduction import ReducedRates
from jaxfcs.statistics.autodiff import autodiff
from jaxfcs.statistics.counting_gauge import least_noisy_weights
from jaxfcs.statistics.expansion import Expansion
from jaxfcs.statistics.moments import by_moments
from jaxfcs.statistics.recursion import recursion
from jaxfcs.statistics.tuned import in_long_batches, is_unrolled, may_hurry, with_plan
from jaxfcs.statistics.verdict import Estimate, assess, conclude, input_checks
from jaxfcs.status import Status
from jaxfcs.systems.base import FiniteSystem
from jaxfcs.tracing import is_traced, peek, with_derivatives_of

ROUTES: dict[str, Callable[[Factored, int], Expansion]] = {
    "recursion": recursion,
    "autodiff": autodiff,
}


@functools.singledispatch
def estimate(system: Any, order: int, method: str, choice: Choice) -> Estimate:
    raise NotImplementedError


@estimate.register
def _(system: FiniteSystem, order: int, method: str, choice: Choice) -> Estimate:
    dense = choice
    if choice.solver == "unrolled":
        dense = choices(system, "dense", choice.structure)[0]

    def general(system: FiniteSystem) -> Estimate:
        run = _compiled_general if compiles_whole(dense) else _general
        return run(system, order, method, dense)

    if method == "moments":
        require_dense_memory(system, choice.structure, copies=order)
        # The closed space may grow in any direction of change, so it cannot be differentiated.
        return with_derivatives_of(
            lambda varying: estimate(varying, order, "recursion", dense),
            lambda varying: by_moments(varying, order, choice.structure),
        )(system)
    if is_unrolled(choice, order, method) and is_traced(system):
        return with_plan(system, order, choice, general)
    if may_hurry(choice, order, method) and peek(system) is None:
        return in_long_batches(system, order, choice, general)
    return general(system)


def _general(system: FiniteSystem, order: int, method: str, choice: Choice) -> Estimate:
    checks, system = input_checks(system, choice.structure), system._sanitised()
    factored = factor(system, choice)
    if isinstance(factored, ReducedRates):
        flux = factored.action.jumps * factored.stationary()[0]
        weights = least_noisy_weights(factored.action.weights, flux)
        factored = eqx.tree_at(lambda x: x.action.weights, factored, weights)
    verdict = assess(factored, ROUTES[method](factored, order), abs(system.weights).max())
    return conclude(verdict, *checks, (factored.status != Status.OK, factored.status))


_compiled_general = jax.jit(_general, static_argnums=(1, 2, 3))

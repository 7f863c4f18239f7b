"""Cumulants from a given initial state, for a system with several steady states."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfcs.solvers.choice import require_dense_memory
from jaxfcs.solvers.kernel import Kernel, Projected, kernel_of
from jaxfcs.statistics.error import Bounds
from jaxfcs.statistics.estimate import ROUTES
from jaxfcs.statistics.expansion import Listed, weight_powers
from jaxfcs.statistics.verdict import Estimate, conclude, input_checks, judge
from jaxfcs.status import Status, has_value
from jaxfcs.systems.base import FiniteSystem, System, check_system
from jaxfcs.systems.gaussian import Gaussian, as_gaussian_state
from jaxfcs.systems.generator import Generator
from jaxfcs.systems.state import as_density_matrix, initial_vector
from jaxfcs.tracing import detach

FROM_START = "projection"


def prepare_start(system: System, initial_state: Any) -> Any:
    """The checked initial state, or None where the long-time limit cannot depend on it."""
    if initial_state is None:
        return None
    check_system(system, "initial_state", FiniteSystem, Gaussian)
    if isinstance(system, FiniteSystem):
        return as_density_matrix(system, initial_state)
    as_gaussian_state(system, initial_state)  # type: ignore[arg-type]
    return None


def estimate_from(system: Any, order: int, method: str, start: Any) -> Estimate:
    require_dense_memory(system, None, copies=2)
    return _estimate_from(system, order, method if method in ROUTES else "recursion", start)


def estimate_if_all_agree(system: FiniteSystem, order: int, method: str) -> Estimate:
    """The cumulants if every steady state has the same ones, and else NOT_UNIQUE."""
    # The fully mixed state reaches every phase, and one more order exists only if they agree.
    result = estimate_from(system, order + 1, method, np.eye(system.dimension) / system.dimension)
    agree = (result.status == Status.OK) & system._is_dissipative()
    status = jnp.where(agree, result.status, jnp.int8(Status.NOT_UNIQUE))
    values, error = (jnp.where(agree, x[:-1], jnp.nan) for x in result[:2])
    return result._replace(cumulants=values, error=error, status=status)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _estimate_from(system: FiniteSystem, order: int, method: str, start: Any) -> Estimate:
    checks, system = input_checks(system), system._sanitised()
    vector, is_state = initial_vector(system, start)
    generator = system._generator()
    checks.append((~is_state, Status.INVALID_INPUT))
    return projected_cumulants(generator, kernel_of(generator), vector, order, method, checks)


def projected_cumulants(
    generator: Generator, kernel: Kernel, start: Any, order: int, method: str, checks: Any = ()
) -> Estimate:
    expansion = ROUTES[method](Projected(generator, kernel, start), order)
    sizes = [abs(state).sum() for state in detach(expansion.states[:order])]
    absolute = detach(generator.absolute())
    powers = weight_powers(absolute, order)
    norms = [0, *(absolute.counted(power).sum(0).max() for power in powers)]
    terms = [Listed(order).leibniz(norms, sizes, n) for n in range(1, order + 1)]
    if generator.weights.ndim > 1:  # each entry of a classical kernel is accurate in itself
        flows = [0, *(absolute.counted(power).sum(0) for power in powers)]
        sizes = [abs(state) for state in detach(expansion.states[:order])]
        terms = [Listed(order).leibniz(flows, sizes, n).sum() for n in range(1, order + 1)]
    errors = [n * kernel.rounding * term for n, term in enumerate(terms, 1)]
    activity = generator.trace @ absolute.counted(absolute.weights) @ abs(expansion.states[0])
    bounds = Bounds(errors, detach(activity), norms[1])
    result = conclude(judge(expansion.theta, bounds, absolute.weights.max()), *checks)

    # Phases that first differ at order m leave equation m unbalanced, and nothing beyond it exists.
    differs = [expansion.slacks[n].sum() > 100 * errors[n - 1] for n in range(1, order)]
    lost = jnp.cumsum(jnp.array([False, *differs])) > 0
    partial = lost[-1] & has_value(result.status)
    return Estimate(
        jnp.where(lost, jnp.nan, result.cumulants),
        jnp.where(lost, jnp.nan, result.error),
        jnp.where(partial, jnp.int8(Status.NO_LONG_TIME_RATE), result.status),
        # It may take a very slow mode for stationary, so it never replaces another solver's value.
        jnp.full_like(result.relative_error, jnp.inf),
    )

"""Joint cumulants of several currents: the same recursion, over derivatives in several fields."""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfcs.limits import check_order
from jaxfcs.numerics.settings import full_precision
from jaxfcs.precision import by_precision
from jaxfcs.solvers.choice import Choice, compiles_whole
from jaxfcs.solvers.factorise import factor
from jaxfcs.solvers.plans import Plan, resolve
from jaxfcs.solvers.state_reduction import ReducedRates
from jaxfcs.statistics.counting_gauge import least_noisy_weights
from jaxfcs.statistics.cumulants import best_attempt, report, require_dissipation
from jaxfcs.statistics.error import error_bounds
from jaxfcs.statistics.expansion import Listed, exponents_of, orders_for
from jaxfcs.statistics.gaussian import error as gaussian_error
from jaxfcs.statistics.gaussian.dispatch import prepare
from jaxfcs.statistics.gaussian.recursion import expand
from jaxfcs.statistics.recursion import recursion
from jaxfcs.statistics.verdict import Estimate, Verdict, conclude, doubt_level, input_checks
from jaxfcs.status import InputError, Status
from jaxfcs.systems.base import FiniteSystem, System, check_system
from jaxfcs.systems.convert import as_finite
from jaxfcs.systems.gaussian import Gaussian
from jaxfcs.tracing import detach

_MOST_DISTINCT = 1000
_MOST_ENTRIES = 10**7


@full_precision
def joint_cumulants(
    system: System, weights: Any, order: int, *, solver: str | Plan = "auto"
) -> list[jax.Array]:
    """The joint cumulants per unit time of the counts K_a = Σ_k weights[a, k] K_k.

    Args:
        system: a finite-dimensional or Gaussian system; its own weights play no part.
        weights: `(currents, channels)`. For a `RateMatrix`, each current may instead have a
            weight for every entry of the rates.
        order: the highest total order.
        solver: as for `cumulants`.

    Returns:
        A list whose element n − 1 is the symmetric tensor of rank n.

    >>> means, noise = fcs.joint_cumulants(fcs.models.same_polarisability(0.5, 1.0), np.eye(2), 2)
    >>> print(noise.round(4))
    [[0.2398 0.062 ]
     [0.062  0.2398]]
    """
    check_system(system, "joint_cumulants", FiniteSystem, Gaussian)
    order, currents = check_order(order), as_currents(system, weights, "weights")
    count = len(currents)
    if math.comb(count + order, order) > _MOST_DISTINCT or count**order > _MOST_ENTRIES:
        raise InputError(
            f"order {order} for {count} currents is past the limit of {_MOST_DISTINCT} distinct "
            "cumulants. Use a lower order or fewer currents."
        )
    ways = [way for way in resolve(system, solver) if way.solver != "unrolled"]
    require_dissipation(system)

    def attempt(way: Choice) -> Estimate:
        whole = isinstance(system, Gaussian) or compiles_whole(way)
        return (_compiled_attempt if whole else _attempt)(system, currents, order, way)

    result = best_attempt(attempt, ways)[0]
    report(result)
    return [result.cumulants[_positions(count, order, rank)] for rank in range(1, order + 1)]


def as_currents(system: Any, weights: Any, name: str) -> jax.Array:
    """One array shaped like the system's weights for each current."""
    array, shape = as_finite(weights, name), system.weights.shape
    if len(shape) == 3 and array.shape[1:] in (shape[:1], shape[1:]):
        array = array[:, :, None, None] if array.ndim == 2 else array[:, None]
        array = jnp.broadcast_to(array, (len(array), *shape))
    if array.shape[1:] != shape or not array.size:
        raise InputError(f"{name} must have shape {shape} for each current, got {array.shape[1:]}.")
    return array


def _positions(count: int, order: int, rank: int) -> np.ndarray:
    place = {exponent: k for k, exponent in enumerate(exponents_of(count, order)[1:])}
    entries = itertools.product(range(count), repeat=rank)
    found = [place[tuple(map(entry.count, range(count)))] for entry in entries]
    return np.reshape(found, (count,) * rank)


def _attempt(system: Any, currents: jax.Array, order: int, way: Choice) -> Estimate:
    units = abs(detach(currents)).reshape(len(currents), -1).max(1)
    units = jnp.where(units > 0, units, 1)
    currents = (currents.T / units).T
    if isinstance(system, Gaussian):
        space, lyapunov, checks = prepare(system)
        moments = expand(space, lyapunov, Listed(order, currents))
        theta = moments.theta
        bounds = gaussian_error.error_bounds(
            detach(space), detach(lyapunov), detach(moments), Listed(order, detach(currents))
        )
    else:
        checks, factored = input_checks(system, way.structure), factor(system._sanitised(), way)
        checks.append((factored.status != Status.OK, factored.status))
        if isinstance(factored, ReducedRates):
            flux = factored.action.jumps * factored.stationary()[0]
            currents = jax.vmap(least_noisy_weights, (0, None))(currents, flux)
        expansion = recursion(factored, order, currents=currents)
        theta = expansion.theta
        bounds = error_bounds(
            detach(factored), detach(expansion), orders_for(factored, order, detach(currents))
        )
    exponents = np.array(exponents_of(len(currents), order)[1:])
    degree = exponents.sum(1)
    values, errors = jnp.asarray(theta[1:]) * (-1.0) ** degree, jnp.asarray(bounds.errors)
    # A cross-correlation may well vanish, so it is judged against the largest of its order.
    size = abs(detach(values))
    peers = jnp.where(degree[:, None] == degree, size, 0).max(1)
    vanishes = (size <= errors) & (
        errors <= by_precision(1e-9, 1e-4) * jnp.maximum(bounds.ceiling, size.max())
    )
    relative = jnp.where(vanishes, 0, errors / jnp.maximum(size, 1e-4 * peers)).max()
    is_variance = exponents.max(1) * (degree == 2) == 2
    relative = jnp.where((is_variance & (values < -errors)).any(), jnp.inf, relative)
    relative = jnp.maximum(relative, doubt_level() * (is_variance & vanishes & (errors > 0)).any())
    values -= detach(jnp.where(vanishes, values, 0))
    unit = (units**exponents).prod(1)
    return conclude(Verdict(values * unit, errors * unit, relative), *checks)


_compiled_attempt = functools.partial(jax.jit, static_argnums=(2, 3))(_attempt)

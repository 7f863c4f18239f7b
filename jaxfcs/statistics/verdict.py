"""From error bounds to a status."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfcs.precision import by_precision
from jaxfcs.statistics.error import Bounds, error_bounds
from jaxfcs.statistics.expansion import Expansion
from jaxfcs.status import Status, first_failure, has_value
from jaxfcs.tracing import detach, is_traced


def warning_level() -> float:
    return by_precision(1e-6, 1e-3)


def retry_level() -> float:
    """The estimated relative error above which a more careful solve is worth its cost."""
    return by_precision(1e-9, 1e-3)


class Verdict(NamedTuple):
    cumulants: Any
    errors: Any
    relative_error: Any  # the worst over the orders


def judge(theta: Any, bounds: Bounds, largest_weight: Any) -> Verdict:
    """Cumulants and their relative error, which a zero or a zero crossing does not inflate."""

    def next_order(carry: Any, found: Any) -> Any:
        (expected, previous, ceiling, worst), (size, error) = carry, found
        # A cumulant far below what the lower orders suggest is passing through zero.
        scale = jnp.maximum(size, 1e-2 * expected)
        vanishes = (size <= error) & (error <= by_precision(1e-9, 1e-4) * ceiling)
        worst = jnp.maximum(worst, jnp.where(vanishes, 0, error / scale))
        scale = jnp.where(previous < 0, expected, scale)
        growth = jnp.maximum(jnp.where(previous > 0, scale / previous, 0), largest_weight)
        return (scale * growth, scale, ceiling * largest_weight, worst), None

    one = jnp.ones_like(bounds.activity)
    carry = bounds.activity * one, -one, bounds.ceiling * one, 0 * one
    if isinstance(bounds.errors, list):
        cumulants: Any = [-x if n % 2 else x for n, x in enumerate(theta[1:], 1)]
        for value, error in zip(detach(cumulants), bounds.errors, strict=True):
            carry, _ = next_order(carry, (abs(value), error))
    else:
        cumulants = jnp.asarray(theta[1:]) * (-1.0) ** jnp.arange(1, len(theta))
        carry, _ = jax.lax.scan(next_order, carry, (abs(detach(cumulants)), bounds.errors))
    return Verdict(cumulants, bounds.errors, carry[-1])


class Estimate(NamedTuple):
    cumulants: Any
    error: Any
    status: Any
    relative_error: Any

    def is_settled(self) -> Any:
        """Whether no other way of solving is worth trying."""
        final = (self.status == Status.INVALID_INPUT.value) | (self.status == Status.UNSTABLE.value)
        return final | ((self.status == Status.OK.value) & (self.relative_error <= retry_level()))

    def improves_on(self, other: "Estimate") -> Any:
        better = has_value(self.status) & (self.relative_error < other.relative_error)
        return better | ~has_value(other.status)


def conclude(verdict: Verdict, *checks: tuple[Any, Any]) -> Estimate:
    """The status from `checks` and the error, with NaN wherever there is no value."""
    inaccurate = ~(verdict.relative_error <= warning_level())
    status = first_failure(*checks, (inaccurate, Status.INACCURATE))

    def defined(values: Any) -> jax.Array:
        return jnp.where(has_value(status), jnp.asarray(values), jnp.nan)

    relative = jnp.where(jnp.isnan(verdict.relative_error), jnp.inf, verdict.relative_error)
    return Estimate(defined(verdict.cumulants), detach(defined(verdict.errors)), status, relative)


def input_checks(system: Any, structure: Any = None) -> list[tuple[Any, Any]]:
    """What could not be raised when a traced system was built, as pairs for `conclude`."""
    valid = system._is_valid() if is_traced(system) else True
    holds = structure is None or structure.holds(system._parts())
    return [
        (jnp.logical_not(valid), Status.INVALID_INPUT),
        (jnp.logical_not(holds), Status.STRUCTURE_BROKEN),
    ]


def assess(factored: Any, expansion: Expansion, largest_weight: Any) -> Verdict:
    bounds = error_bounds(*detach((factored, expansion)))
    return jax.jit(judge)(expansion.theta, bounds, detach(largest_weight))

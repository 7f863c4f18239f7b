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


def doubt_level() -> float:
    """For a count that seems to stand still. It may be exact, or hide a very slow current."""
    return by_precision(1e-7, 0.0)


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
        return (scale * growth, scale, ceiling * largest_weight, worst), vanishes

    def zeroed(values: Any, vanishes: Any) -> Any:
        """Round-off has no sign to show."""
        return values - detach(jnp.where(vanishes, values, 0))

    one, errors = jnp.ones_like(bounds.activity), bounds.errors
    activity = bounds.activity
    if len(errors) > 1:
        # Counts that are taken straight back add to neither the mean nor the noise.
        noise = abs(detach(theta[2])) / jnp.where(largest_weight > 0, largest_weight, 1)
        activity = jnp.minimum(activity, jnp.maximum(abs(detach(theta[1])), noise))
    carry = activity * one, -one, bounds.ceiling * one, 0 * one
    if isinstance(errors, list):
        cumulants: Any = []
        for n, error in enumerate(errors, 1):
            value = -theta[n] if n % 2 else theta[n]
            carry, vanishes = next_order(carry, (abs(detach(value)), error))
            cumulants.append(zeroed(value, vanishes))
    else:
        cumulants = jnp.asarray(theta[1:]) * (-1.0) ** jnp.arange(1, len(theta))
        carry, vanishes = jax.lax.scan(next_order, carry, (abs(detach(cumulants)), errors))
        cumulants = zeroed(cumulants, vanishes)
    worst, last = carry[-1], min(len(errors), 2) - 1
    stands_still = (cumulants[last] == 0) & (errors[last] > 0)
    worst = jnp.maximum(worst, doubt_level() * stands_still)
    if len(errors) > 1:
        worst = jnp.where(cumulants[1] < 0, jnp.inf, worst)  # no variance is negative
    return Verdict(cumulants, errors, worst)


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
        has_less_error = self.error.max(-1) < other.error.max(-1)
        both_in_doubt = (self.relative_error == doubt_level()) & (
            other.relative_error == doubt_level()
        )
        better = (self.relative_error < other.relative_error) | (both_in_doubt & has_less_error)
        better &= has_value(self.status)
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

"""The full distribution of the count, by Fourier transform of its characteristic function."""

import functools
import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfcs.numerics.settings import full_precision
from jaxfcs.precision import by_precision, epsilon
from jaxfcs.solvers.choice import Choice
from jaxfcs.statistics.evolution import evolve
from jaxfcs.statistics.finite_time import dense_choice, starting_point, window_cumulants
from jaxfcs.statistics.verdict import warning_level
from jaxfcs.status import InputError, UndefinedError, flag_if, has_value, warn
from jaxfcs.systems.base import FiniteSystem, System, check_system
from jaxfcs.systems.convert import as_finite
from jaxfcs.tracing import detach, peek

_MOST_COUNTS = 2**21
_WIDENINGS = 6
_CHECKED_FIELDS = 6


class Distribution(NamedTuple):
    """P(K, t) at each of `counts`, and the estimated probability that lies outside them."""

    counts: jax.Array
    probabilities: jax.Array
    aliasing: jax.Array


@full_precision
def distribution(
    system: System, t: Any, *, initial_state: Any = None, counts: tuple[int, int] | None = None
) -> Distribution:
    """The probability of each value of the count between the times 0 and t, for integer weights.

    Probabilities have an absolute accuracy near round-off; for far tails use `rate_function`.

    Args:
        system: a finite-dimensional system.
        t: a time.
        initial_state: a ket or density matrix; the steady state by default.
        counts: the lowest and the highest count. By default the range is widened until nothing
            lies outside it; under `jit` or `vmap` it must be given.

    >>> decay = fcs.Lindblad(0 * sigmax(), [sigmam()])
    >>> print(fcs.distribution(decay, np.log(4), initial_state=[1, 0]).probabilities[:2])
    [0.25 0.75]
    """
    check_system(system, "distribution", FiniteSystem)
    assert isinstance(system, FiniteSystem)
    t, weights = as_finite(t, "t", non_negative=True), peek(system.weights)
    if t.ndim:
        raise InputError(f"t must be one time, got shape {t.shape}; use jax.vmap with counts=.")
    if weights is not None and np.any(weights != np.round(weights)):
        raise InputError("distribution needs integer weights; rescale them to a common unit.")
    way = dense_choice(system, copies=8)
    start, status = starting_point(system, initial_state, way)
    moments = window_cumulants(*detach((system, t, start)), 2, way)
    known, tolerance = peek(moments), by_precision(1e-10, 1e-4)
    if counts is None and known is None:
        raise InputError("distribution needs counts=(lowest, highest) under jit or vmap.")
    if known is not None and not np.isfinite(known).all():
        raise UndefinedError(
            "t is too long for this system: the moments overflow. Use a shorter t."
        )
    for widening in range(1 if counts is not None else _WIDENINGS):
        low, high = _checked(_range(known, weights, 2**widening) if counts is None else counts)
        result, error = _transform(system, t, start, moments[0], low, high - low + 1, way)
        if (aliasing := peek(result.aliasing)) is None or aliasing <= tolerance:
            break
    else:
        warn(
            f"a probability of about {aliasing:.1e} lies outside the counts {low} to {high} (aliasing)."
        )
    flag_if(
        has_value(status) & ~(error <= warning_level() / 10),
        "the distribution may be inaccurate: over this t, the fastest oscillation or rate of the "
        "system outruns the working precision.",
    )
    return result._replace(
        probabilities=jnp.where(has_value(status), result.probabilities, jnp.nan)
    )


def _range(moments: np.ndarray, weights: np.ndarray, widening: int) -> tuple[int, int]:
    reach = widening * (8 * math.sqrt(max(moments[1], 0)) + 8 * max(abs(weights).max(), 1))
    size = 2 ** math.ceil(math.log2(2 * reach))  # few sizes, so few compilations
    low = round(moments[0]) - size // 2
    low = max(low, 0) if weights.min() >= 0 else min(low, 1 - size) if weights.max() <= 0 else low
    return low, low + size - 1


def _checked(counts: Any) -> tuple[int, int]:
    whole = np.shape(counts) == (2,) and all(isinstance(x, numbers.Integral) for x in counts)
    if not (whole and counts[0] <= counts[1]):
        raise InputError(f"counts must be two integers (lowest, highest), got {counts!r}.")
    if counts[1] - counts[0] >= _MOST_COUNTS:
        raise InputError(
            f"the counts from {counts[0]} to {counts[1]} are more than the limit of "
            f"{_MOST_COUNTS:,}. Use a shorter t, or rate_function."
        )
    return int(counts[0]), int(counts[1])


@functools.partial(jax.jit, static_argnums=(5, 6))
def _transform(
    system: FiniteSystem,
    t: jax.Array,
    start: jax.Array,
    mean: Any,
    low: Any,
    size: int,
    way: Choice,
) -> tuple[Distribution, jax.Array]:
    """On twice the range asked for, so that what would alias lands where it can be seen."""
    generator, t = system._sanitised()._generator(way.unknowns), jnp.nan_to_num(t)

    def characteristic(field: jax.Array, is_check: jax.Array) -> jax.Array:
        bias, trace = generator.counted(jnp.expm1(-1j * field * generator.weights)), generator.trace
        (state,) = evolve(generator.matrix + bias, trace, -trace @ bias, start, t[None], is_check)
        return state @ trace

    fields = jnp.pi * jnp.arange(size + 1) / size
    checked = np.unique(np.geomspace(1, size, _CHECKED_FIELDS).astype(int))
    inputs = jnp.append(fields, fields[checked]), np.arange(size + 1 + len(checked)) > size
    batch = min(len(inputs[0]), max(2**16 // len(start) ** 2, 1))
    batches = [jnp.pad(x, (0, -len(x) % batch)).reshape(-1, batch) for x in inputs]
    values = jax.lax.map(lambda x: jax.vmap(characteristic)(*x), batches).ravel()
    values, again = values[: size + 1], values[size + 1 : len(inputs[0])]
    error = detach(abs(values[checked] - again).max())
    margin = size // 2
    counts = low - margin + jnp.arange(2 * size)
    wide = jnp.fft.irfft(values, 2 * size)[counts % (2 * size)]
    inside = slice(margin, margin + size)
    # What lies farther out still shifts the mean.
    shift = abs((counts - mean) @ wide) / (2 * size)
    noise = 10 * (error + epsilon() * abs(mean))
    aliasing = jnp.maximum(abs(wide.sum() - wide[inside].sum()) + shift - noise, 0)
    whole = jnp.all(generator.weights == jnp.round(generator.weights)) & (t >= 0)
    probabilities = wide[inside] - detach(jnp.minimum(wide[inside], 0))
    probabilities = jnp.where(whole, probabilities, jnp.nan)
    return Distribution(counts[inside], probabilities, detach(aliasing)), error

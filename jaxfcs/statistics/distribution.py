"""The full distribution of the count."""

import numbers

import numpy as np

from jaxfcs.arrays import xp
from jaxfcs.methods.distribution import Distribution, likely_counts, transform
from jaxfcs.methods.verdict import warning_level
from jaxfcs.methods.window import window_cumulants
from jaxfcs.numerics.dispatch import compiled_if_it_pays
from jaxfcs.numerics.precision import by_precision
from jaxfcs.numerics.tracing import concrete_value, detach
from jaxfcs.numerics.types import UserInput
from jaxfcs.statistics.report import flag_if, reported_start
from jaxfcs.status import InputError, UndefinedError, has_value, warn
from jaxfcs.systems.base import System, backend_of
from jaxfcs.systems.convert import as_finite
from jaxfcs.systems.finite import FiniteBackend

_MOST_COUNTS = 2**21  # each takes one evolution
_WIDENINGS = 6  # each doubles the range, so the last reaches 256 standard deviations


@compiled_if_it_pays
def distribution(
    system: System,
    t: UserInput,
    *,
    initial_state: UserInput = None,
    counts: tuple[int, int] | None = None,
) -> Distribution:
    """P(K, t) = ∫ e^(iχK) Tr e^(W(iχ) t) ρ dχ/2π: the count from time 0 to t, for integer weights.

    Probabilities have an absolute accuracy near round-off; for far tails use `rate_function`.

    Args:
        system: a finite-dimensional system.
        t: one time.
        initial_state: a ket `(d,)` or a density matrix `(d, d)`; the steady state by default.
        counts: the lowest and the highest count. By default the range is widened until nothing
            lies outside it; under `jit` or `vmap` it must be given.

    Returns:
        `.counts` and `.probabilities`, each `(counts,)`, and `.aliasing`.

    >>> atom = fcs.Lindblad(sigmax(), [sigmam()], rates=[4])
    >>> print(fcs.distribution(atom, 1.0).probabilities[:3].round(3))
    [0.406 0.523 0.069]
    """
    backend = backend_of(system, "distribution", FiniteBackend)
    t = as_finite(t, "t", non_negative=True)
    if t.ndim:
        raise InputError(f"t must be one time, got shape {t.shape}; use jax.vmap with counts=.")
    weights = concrete_value(backend.equation.counting.weights)
    if weights is not None and np.any(weights != np.round(weights)):
        raise InputError("distribution needs integer weights; rescale them to a common unit.")
    solvers = backend.window_solvers(copies=8)
    start = reported_start(backend, solvers, initial_state)
    moments = window_cumulants(detach(backend.flow(solvers[0], start.values, 2)), detach(t), 0)
    known = concrete_value(moments)
    if counts is None and known is None:
        raise InputError("distribution needs counts=(lowest, highest) under jit or vmap.")
    if known is not None and not np.isfinite(known).all():
        raise UndefinedError(
            "t is too long for this system: the moments overflow. Use a shorter t."
        )

    generator = backend.dense(solvers[0])
    for widening in range(_WIDENINGS if counts is None else 1):
        wanted = (
            likely_counts(known[0], known[1], weights, 2**widening) if counts is None else counts
        )
        low, high = _checked(wanted)
        result, error = transform(generator, start.values, t, moments[0], low, high - low + 1)
        aliasing = concrete_value(result.aliasing)
        if aliasing is None or aliasing <= by_precision(1e-10, 1e-4):
            break
    else:
        warn(
            f"a probability of about {aliasing:.1e} lies outside the counts {low} to {high} "
            "(aliasing)."
        )
    is_defined = has_value(start.status)
    flag_if(
        is_defined & ~(error <= warning_level() / 10),
        "the distribution may be inaccurate: over this t, the fastest oscillation or rate of the "
        "system outruns the working precision.",
    )
    return result._replace(probabilities=xp.where(is_defined, result.probabilities, xp.nan))


def _checked(counts: UserInput) -> tuple[int, int]:
    are_whole = np.shape(counts) == (2,) and all(isinstance(x, numbers.Integral) for x in counts)
    if not (are_whole and counts[0] <= counts[1]):
        raise InputError(f"counts must be two integers (lowest, highest), got {counts!r}.")
    if counts[1] - counts[0] >= _MOST_COUNTS:
        raise InputError(
            f"the counts from {counts[0]} to {counts[1]} are more than the limit of "
            f"{_MOST_COUNTS:,}. Use a shorter t, or rate_function."
        )
    return int(counts[0]), int(counts[1])

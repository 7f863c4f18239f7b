"""Correlations in time between clicks. Every jump with a weight other than zero is one click."""

from jaxfcs.arrays import xp
from jaxfcs.methods.correlations import ByDelay, after_a_click
from jaxfcs.numerics.dispatch import compiled_if_it_pays
from jaxfcs.numerics.tracing import concrete_value
from jaxfcs.numerics.types import UserInput
from jaxfcs.statistics.report import flag_if, reported_start
from jaxfcs.status import Status, UndefinedError, has_value
from jaxfcs.systems.base import System, backend_of
from jaxfcs.systems.convert import as_finite
from jaxfcs.systems.finite import FiniteBackend


@compiled_if_it_pays
def waiting_times(system: System, tau: UserInput) -> ByDelay:
    """The density of the time τ from one click to the next, Tr J e^((W − J)τ) Jρ / Tr Jρ.

    Args:
        system: a finite-dimensional system. J is the sum of its counted jump terms.
        tau: delays that are not negative, of any shape. The result has the same.

    >>> atom = fcs.Lindblad(sigmax(), [sigmam()], rates=[4])
    >>> print(fcs.waiting_times(atom, [0.5, 1.0]).round(4))
    [0.3679 0.5413]
    """
    backend = backend_of(system, "waiting_times", FiniteBackend)
    return _correlation(backend, as_finite(tau, "tau", non_negative=True), next_only=True)


@compiled_if_it_pays
def g2(system: System, tau: UserInput) -> ByDelay:
    """The second-order coherence of the clicks, Tr J e^(W|τ|) Jρ / (Tr Jρ)².

    Args:
        system: a finite-dimensional system. J is the sum of its counted jump terms.
        tau: delays, of any shape. The result has the same.

    >>> atom = fcs.Lindblad(sigmax(), [sigmam()], rates=[4])
    >>> print(fcs.g2(atom, [0.0, 100.0]))
    [0. 1.]
    """
    backend = backend_of(system, "g2", FiniteBackend)
    tau = as_finite(tau, "tau")
    return _correlation(backend, xp.where(tau < 0, -tau, tau), next_only=False)


def _correlation(backend: FiniteBackend, tau: ByDelay, *, next_only: bool) -> ByDelay:
    solvers = backend.window_solvers(copies=2)
    start = reported_start(backend, solvers)
    found = after_a_click(backend.dense(solvers[0]), start.values, tau, next_only=next_only)
    if (has_clicks := concrete_value(found.has_clicks)) is not None and not has_clicks:
        raise UndefinedError(
            "system never clicks in its steady state, so nothing follows a click. Drive it, or "
            "give a jump a weight other than zero.",
            Status.INVALID_INPUT,
        )
    is_defined = has_value(start.status) & found.has_clicks
    flag_if(
        is_defined & ~found.is_accurate,
        "the correlation may be inaccurate or NaN at some tau: over so long a time, the fastest "
        "oscillation or rate of the system outruns the working precision.",
    )
    return xp.where(is_defined, found.values, xp.nan)

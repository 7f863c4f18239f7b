"""How the public functions tell their caller of a result that cannot be trusted."""

from collections.abc import Sequence

from jaxfcs.methods.verdict import Estimate
from jaxfcs.numerics.tracing import concrete_value
from jaxfcs.numerics.types import Flag, UserInput
from jaxfcs.solvers.base import Solver
from jaxfcs.status import Status, UndefinedError, first_failure, raise_if_undefined, record, warn
from jaxfcs.systems.base import AutonomousBackend, Backend


def report(result: Estimate, what: str) -> None:
    """On concrete input, raises for an undefined result and warns of an inaccurate one."""
    if (known := concrete_value((result.status, result.error))) is None:
        record(result.status)
        return
    status, error = known
    raise_if_undefined(int(status))
    if status == Status.INACCURATE:
        warn(
            f"{what} may be inaccurate: the estimated error is {error}. The system is "
            "ill-conditioned or barely damped, or the order too high for the working precision."
        )
    if status == Status.NO_LONG_TIME_RATE:
        warn(
            "the higher cumulants are NaN: initial_state populates phases with different "
            "statistics, so they grow faster than t. phases() gives those of each phase."
        )


def flag_if(is_inaccurate: Flag, message: str) -> None:
    """Warns on concrete input. Under `jit` or `vmap` only a scan can take note of it."""
    if (known := concrete_value(is_inaccurate)) is None:
        record(first_failure((is_inaccurate, Status.INACCURATE)))
    elif known:
        warn(message)


def require_dissipation(backend: Backend) -> None:
    known = concrete_value(backend.system)
    if known is not None and not known.backend.is_dissipative():
        raise UndefinedError(
            "system has no dissipation: every rate or jump is zero, so it has no unique steady "
            "state and nothing to count. Give it a jump with a positive rate.",
            Status.NOT_UNIQUE,
        )


def reported_start(
    backend: AutonomousBackend, solvers: Sequence[Solver], initial_state: UserInput = None
) -> Estimate:
    """Where an evolution starts: the given state, or else the steady one."""
    if initial_state is not None:
        start = backend.given_start(solvers[0], initial_state)
    else:
        require_dissipation(backend)
        start = backend.stationary_start(solvers)
    report(start, "the steady state")
    return start

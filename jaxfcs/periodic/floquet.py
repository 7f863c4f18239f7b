"""Long-time statistics of a periodic system, from its tilted propagator over one period."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxfcs.limits import require_memory
from jaxfcs.periodic.drive import Drive
from jaxfcs.periodic.stepping import Control, Mesh, Slope, integrate, replay
from jaxfcs.periodic.survey import LONGEST_STEP, SAMPLES
from jaxfcs.periodic.system import Periodic, snapshots
from jaxfcs.precision import by_precision, epsilon, real_dtype
from jaxfcs.solvers.choice import Choice, check_solver_name, choices, point_bytes
from jaxfcs.statistics.cumulants import report
from jaxfcs.statistics.eigenpair import assess_eigenvalue
from jaxfcs.statistics.error import Bounds
from jaxfcs.statistics.estimate import estimate
from jaxfcs.statistics.gaussian.propagator import GaussianFlow
from jaxfcs.statistics.propagator import FiniteFlow, Flow
from jaxfcs.statistics.scgf import ScgfResult, masked, theta_of
from jaxfcs.statistics.states import periodic_state
from jaxfcs.statistics.taylor import to_derivatives
from jaxfcs.statistics.verdict import Estimate, Verdict, conclude, input_checks, judge
from jaxfcs.status import InputError, Status, first_failure
from jaxfcs.systems.gaussian import Gaussian, GaussianState
from jaxfcs.tracing import detach, with_derivatives_of


def _controls() -> Control:
    """Of the run that counts and of its check, which share neither steps nor samples."""
    tolerances = [by_precision(1e-12, 1e-6), by_precision(3e-11, 1e-5)]
    offset = (3 - 5**0.5) / 2  # irrational, so that no sample falls on a round edge
    fields = tolerances, [LONGEST_STEP, 0.87 * LONGEST_STEP], [offset, offset + 0.5]
    return Control(*(np.array(field, real_dtype()) for field in fields))


def _doublings_to_forget() -> int:
    return int(by_precision(36, 16))


def _doublings() -> int:
    return int(by_precision(64, 32))


def _example(system: Periodic) -> Any:
    return jax.eval_shape(lambda periodic: periodic.system_at(0.0), system)


@choices.register
def _(system: Periodic, solver: Any, structure: Any = None, reduce: bool = True) -> list[Choice]:
    check_solver_name(solver, ("floquet",), system)
    require_memory(
        point_bytes(system, Choice("floquet")),
        "system, as a dense propagator,",
        "Use fewer states.",
    )
    return [Choice("floquet")]


@point_bytes.register
def _(system: Periodic, choice: Any) -> float:
    example = _example(system)
    size = 4 * example.modes if isinstance(example, Gaussian) else len(example._populations)
    return 2000.0 * size**2 + 8 * SAMPLES


def _flow_of(now: Any, start: Any, order: int, s: Any) -> Flow:
    if isinstance(now, Gaussian):
        return GaussianFlow.of(now._phase_space(), start, order, s)
    return FiniteFlow.of(now._generator_at_instant(), start, order, s)


def _start(system: Periodic) -> Any:
    """A state that reaches every steady one."""
    example = _example(system)
    if isinstance(example, Gaussian):
        return GaussianState(jnp.zeros(2 * example.modes), jnp.eye(2 * example.modes) / 2)
    occupied = _in_use(system) & example._populations
    return occupied / occupied.sum()


def _in_use(system: Periodic) -> Any:
    """The unknowns that take part at any time."""
    if isinstance(_example(system), Gaussian):
        return True
    envelope = jax.tree.map(
        lambda x: abs(x.real).max(0) + (1j * abs(x.imag).max(0) if jnp.iscomplexobj(x) else 0),
        snapshots(detach(system)),
    )
    return jnp.asarray(envelope._used())


class _LongTime(NamedTuple):
    """The propagator over very many periods, by the run that counts and by its check."""

    flow: Flow
    propagator: Any
    check: Any
    checks: list[tuple[Any, Any]]
    is_complete: jax.Array
    forgets: jax.Array


def _long_time(system: Periodic, s: Any, order: int, origin: Any = None) -> _LongTime:
    checks, system = input_checks(system), system._sanitised()
    start, drive = _start(system), system._drive(origin)
    flow = detach(_flow_of(drive.system_at(0.0), start, order, s))
    at_rest, unravel = ravel_pytree(flow.at_rest())

    def slope_for(drive: Drive, s: Any, start: Any) -> Slope:
        def slope(now: Any, y: jax.Array) -> jax.Array:
            change = _flow_of(now, start, order, s).derivative(unravel(y))
            return drive.period * ravel_pytree(change)[0]

        return slope

    def replayed(drive: Drive, s: Any, start: Any, mesh: Mesh, end: jax.Array) -> jax.Array:
        return replay(drive, slope_for(drive, s, start), jnp.zeros_like(end), mesh)

    fixed = detach(drive)
    slope = slope_for(fixed, detach(s), start)
    runs = jax.lax.map(lambda control: integrate(fixed, slope, at_rest, control), _controls())
    mesh = jax.tree.map(lambda x: x[0], runs.mesh)
    end = with_derivatives_of(replayed, lambda *x: x[-1])(drive, s, start, mesh, runs.end[0])

    def repeated(propagator: Any, doublings: int) -> Any:
        return jax.lax.fori_loop(0, doublings, lambda _, x: flow.doubled(x), propagator)

    later = repeated(unravel(runs.end[0]), _doublings_to_forget())
    forgets = flow.memory(later, _in_use(system)) <= epsilon() ** 0.5
    is_complete = runs.is_complete.all()
    # An unstable or failed point must not overflow in a gradient.
    is_sound = is_complete & (forgets | (not isinstance(flow, GaussianFlow)))
    end = jnp.where(is_sound, end, 0)
    checks.append((~runs.is_valid.all(), Status.INVALID_INPUT))
    propagator, check = (repeated(unravel(x), _doublings()) for x in (end, runs.end[1]))
    return _LongTime(flow, propagator, check, checks, is_complete, forgets)


def _theta_series(system: Periodic, s: Any, order: int) -> tuple[Any, ...]:
    """The series, its error, the scale of what is counted, and the runs that gave it."""
    found = _long_time(system, s, order)
    duration = system._sanitised().period * 2.0 ** _doublings()
    series, check = (
        found.flow.log_generating(x) / duration for x in (found.propagator, found.check)
    )
    fixed, start = detach(system._sanitised()), _start(system)
    ceiling = jax.lax.map(
        lambda t: _flow_of(fixed.system_at(t), start, 2, None).counting_rate(),
        np.arange(8) / 8 * fixed.period,
    ).max()
    error = abs(series - check) + _controls().tolerance[0] * abs(series)
    return series, detach(error), ceiling, found


def _failures(system: Periodic, found: _LongTime) -> list[tuple[Any, Any]]:
    failure = Status.UNSTABLE if isinstance(_example(system), Gaussian) else Status.NOT_UNIQUE
    return [*found.checks, (~found.is_complete, Status.NOT_CONVERGED), (~found.forgets, failure)]


@jax.jit
def _state_at(system: Periodic, t: jax.Array) -> Estimate:
    found = _long_time(system, None, 0, origin=jnp.nan_to_num(t))
    state, check = (found.flow.final_state(x) for x in (found.propagator, found.check))
    values = ravel_pytree(state)[0]
    error = detach(abs(values - ravel_pytree(check)[0]).max())
    verdict = Verdict(values, error, error / detach(abs(values).max()))
    return conclude(verdict, (~jnp.isfinite(t), Status.INVALID_INPUT), *_failures(system, found))


@periodic_state.register
def _(system: Periodic, t: jax.Array, solver: str) -> Any:
    choices(system, solver)
    found = (
        jax.lax.map(functools.partial(_state_at, system), t.ravel())
        if t.ndim
        else _state_at(system, t)
    )
    report(
        found._replace(status=found.status.max(initial=0), error=found.error.max(initial=0)),
        "the state",
    )
    values, example = found.cumulants.reshape(*t.shape, found.cumulants.shape[-1]), _example(system)
    if not isinstance(example, Gaussian):
        return example._to_state(values)
    mean, covariance = jnp.split(values, [2 * example.modes], axis=-1)
    return GaussianState(mean, covariance.reshape(*mean.shape, mean.shape[-1]))


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _estimate(system: Periodic, order: int, method: str, choice: Choice) -> Estimate:
    if method != "recursion":
        raise InputError(f"method={method!r} does not support a Periodic system; leave method out.")
    series, error, ceiling, found = _theta_series(system, None, order)
    theta = jnp.append(0, to_derivatives(series[1:]) * (-1.0) ** np.arange(1, order + 1))
    errors = to_derivatives(error[1:])
    bounds = Bounds(errors, detach(abs(theta[1:3]).max()), ceiling)
    verdict = judge(theta, bounds, detach(system._largest_weight()))
    return conclude(verdict, *_failures(system, found))


estimate.register(Periodic, _estimate)


@theta_of.register
def _(system: Periodic, s: jax.Array, solver: str) -> ScgfResult:
    choices(system, solver)
    return _theta(system, s)


@jax.jit
def _theta(system: Periodic, s: jax.Array) -> ScgfResult:
    def at(s: jax.Array) -> ScgfResult:
        (theta,), (error,), ceiling, found = _theta_series(system, jnp.nan_to_num(s), 0)
        ended, forgets = found.is_complete, found.forgets
        error += epsilon() / detach(system.period)
        diverges = isinstance(_example(system), Gaussian) & ~(ended & forgets & jnp.isfinite(theta))
        status = first_failure(
            *found.checks,
            (~jnp.isfinite(s), Status.INVALID_INPUT),
            (diverges, jnp.where(s == 0, Status.UNSTABLE, Status.OUT_OF_DOMAIN)),
            (~(ended & jnp.isfinite(theta)), Status.NOT_CONVERGED),
            (
                assess_eigenvalue(detach(theta), error, ceiling * abs(detach(s)) * 1e-2, ceiling),
                Status.INACCURATE,
            ),
        )
        return masked(theta, error, status)

    return jax.tree.map(lambda x: x.reshape(s.shape), jax.lax.map(at, s.ravel()))

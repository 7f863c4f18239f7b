"""Joins Gaussian systems to the public functions."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxfcs.precision import epsilon
from jaxfcs.solvers.choice import Choice, check_solver_name, choices, point_bytes
from jaxfcs.solvers.lyapunov import Lyapunov, most_doublings
from jaxfcs.statistics.estimate import estimate
from jaxfcs.statistics.expansion import Listed
from jaxfcs.statistics.gaussian.error import error_bounds
from jaxfcs.statistics.gaussian.monomials import count_monomials, monomial_generator
from jaxfcs.statistics.gaussian.recursion import expand
from jaxfcs.statistics.gaussian.riccati import autodiff, solve_riccati
from jaxfcs.statistics.moments import count_expectation_values, solve_hierarchy
from jaxfcs.statistics.scgf import ScgfResult, over_s, theta_of
from jaxfcs.statistics.states import states_of
from jaxfcs.statistics.verdict import Estimate, conclude, input_checks, judge, warning_level
from jaxfcs.status import Status, first_failure, flag_if, has_value, raise_if_undefined
from jaxfcs.systems.gaussian import Gaussian, GaussianState, PhaseSpace
from jaxfcs.tracing import detach, peek


@choices.register
def _(system: Gaussian, solver: Any, structure: Any = None, reduce: bool = True) -> list[Choice]:
    check_solver_name(solver, ("lyapunov",), system)
    return [Choice("lyapunov")]


@point_bytes.register
def _(system: Gaussian, choice: Choice) -> float:
    return 8.0 * (2 * system.modes) ** 2 * (most_doublings() + 40)


def prepare(system: Gaussian) -> tuple[PhaseSpace, Lyapunov, list[tuple[Any, Any]]]:
    space = system._sanitised()._phase_space()
    solver = Lyapunov.of(space.drift_and_source()[0])
    return space, solver, [*input_checks(system), (~solver.is_stable, Status.UNSTABLE)]


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _estimate(system: Gaussian, order: int, method: str, choice: Choice) -> Estimate:
    space, solver, checks = prepare(system)
    if method == "moments":
        _, (noise,), (mean,) = detach(expand(space, solver, Listed(0)))
        amplitude = jnp.sqrt(1 + jnp.trace(noise) + 2 * mean @ mean)
        generator = monomial_generator(system._sanitised(), order, amplitude)
        return solve_hierarchy(generator, order, checks)
    moments = (
        autodiff(space, solver, order)
        if method == "autodiff"
        else expand(space, solver, Listed(order))
    )
    bounds = error_bounds(detach(space), detach(solver), detach(moments), Listed(order))
    return conclude(judge(moments.theta, bounds, detach(abs(space.weights).max())), *checks)


estimate.register(Gaussian, _estimate)
count_expectation_values.register(
    Gaussian, lambda system, order: count_monomials(system, order) - 1
)


@functools.partial(jax.jit, static_argnums=1)
def _states(system: Gaussian, order: int) -> tuple[GaussianState, jax.Array]:
    space, solver, checks = prepare(system)
    _, noise, mean = expand(space, solver, Listed(order), last_state=True)
    fixed = detach(solver)
    error = epsilon() * abs(fixed.drift).max() * abs(fixed.solve(jnp.eye(len(space.force)))).max()
    status = first_failure(*checks, (error > warning_level(), Status.INACCURATE))
    covariance = jnp.stack(noise).at[0].add(jnp.eye(len(space.force)) / 2)
    state = GaussianState(2**0.5 * jnp.stack(mean), covariance)
    return jax.tree.map(lambda x: jnp.where(has_value(status), x, jnp.nan), state), status


def stationary_gaussian(system: Gaussian) -> tuple[GaussianState, jax.Array]:
    """The steady state, with zeros in place of NaN, and its status."""
    states, status = _states(system, 0)
    return jax.tree.map(lambda x: jnp.where(has_value(status), x[0], 0), states), status


@states_of.register
def _(system: Gaussian, order: int, solver: str, start: Any = None) -> GaussianState:
    choices(system, solver)
    states, status = _states(system, order)
    if (known := peek(status)) is not None:
        raise_if_undefined(int(known))
    flag_if(status == Status.INACCURATE, "the state may be inaccurate: a mode is barely damped.")
    return states


@theta_of.register
def _(system: Gaussian, s: jax.Array, solver: str) -> ScgfResult:
    choices(system, solver)
    return over_s(solve_riccati, system, s, None, 8 * system.modes)

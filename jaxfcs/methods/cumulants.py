"""One attempt at the cumulants: a pure function of the equation, for `jit`, `vmap` and `grad`."""

import contextlib
import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxfcs.generators.base import TiltedGenerator
from jaxfcs.generators.counting import Counting
from jaxfcs.generators.equation import MasterEquation
from jaxfcs.methods.autodiff import autodiff
from jaxfcs.methods.error_bound import Bounds, error_bounds
from jaxfcs.methods.recursion import Expansion, recursion
from jaxfcs.methods.sensitivity import first_order, rayleigh_quotient, with_higher_derivatives
from jaxfcs.methods.verdict import Estimate, judge
from jaxfcs.numerics import control
from jaxfcs.numerics.orders import Derivatives
from jaxfcs.numerics.settings import full_precision
from jaxfcs.numerics.tracing import (
    anywhere_in_batch,
    concrete_value,
    detach,
    is_traced,
    with_derivatives_of,
)
from jaxfcs.numerics.types import Tree
from jaxfcs.solvers.automatic import shortcuts
from jaxfcs.solvers.base import Factored, Shortcut, Slopes, Solver, TooLong, Workload
from jaxfcs.status import Status, has_value

Route = Callable[[TiltedGenerator, Factored, int], Expansion]
ROUTES: dict[str, Route] = {"recursion": recursion, "autodiff": autodiff}


def workload_of(order: int, method: str, is_traced: bool) -> Workload:
    return Workload(order, is_traced=is_traced, is_arithmetic=method == "recursion")


def expand(
    factored: Factored, order: int, route: Route = recursion, counting: Counting | None = None
) -> tuple[Derivatives, Bounds]:
    """The derivatives of θ and their errors, for the generator's own counting or for another."""
    counting = factored.generator.counting if counting is None else counting
    generator = factored.generator.with_counting(factored.best_counting(counting))
    expansion = route(generator, factored, order)
    bounds = error_bounds(detach(generator), detach(factored), detach(expansion), order)
    return expansion.theta, bounds


def cumulants_by(equation: MasterEquation, order: int, method: str, solver: Solver) -> Estimate:
    if isinstance(solver, Shortcut):
        return _by_shortcut(equation, order, solver)
    may_be_a_batch = concrete_value(equation) is None
    if solver.allows_shortcuts and method == "recursion" and may_be_a_batch:
        return _with_shortcuts_in_long_batches(equation, order, solver)
    return _directly(equation, order, method, solver)


def _attempt(equation: MasterEquation, order: int, method: str, solver: Solver) -> Estimate:
    expansion = functools.partial(expand, order=order, route=ROUTES[method])
    (theta, bounds), status = solver.evaluate(expansion, equation)
    return judge(theta, bounds, equation.counting.unit, status)


_compiled_attempt = control.jit(_attempt, static_argnums=(1, 2, 3))


def _directly(equation: MasterEquation, order: int, method: str, solver: Solver) -> Estimate:
    run = _compiled_attempt if solver.compiles_whole else _attempt
    return run(equation, order, method, solver)


def _first_that_compiles(
    equation: MasterEquation, order: int, quick: Sequence[Solver], fallback: Solver
) -> Estimate:
    """Not under a `jit` of its own, so that concrete arrays stay constants of the program."""
    for shortcut in quick:
        with contextlib.suppress(TooLong):
            return _attempt(equation, order, "recursion", shortcut)
    return _directly(equation, order, "recursion", fallback)


def _by_shortcut(equation: MasterEquation, order: int, shortcut: Shortcut) -> Estimate:
    varying, constant = eqx.partition(equation, is_traced)
    fallback = shortcut.fallback
    assert fallback is not None

    def smooth(varying: Tree) -> Estimate:
        return _directly(eqx.combine(varying, constant), order, "recursion", fallback)

    def quick(varying: Tree) -> Estimate:
        return _first_that_compiles(eqx.combine(varying, constant), order, [shortcut], fallback)

    @full_precision
    def derivative(primals: Tree, tangents: Tree) -> tuple[Estimate, Estimate]:
        try:
            found = _linearised(eqx.combine(detach(*primals), constant), order, shortcut)
        except TooLong:
            return value(*primals), jax.jvp(smooth, primals, tangents)[1]
        estimate, slopes = with_higher_derivatives(found, smooth, *primals)
        return estimate, jax.jvp(lambda x: first_order(estimate, slopes, x), primals, tangents)[1]

    value = jax.custom_jvp(quick)
    value.defjvp(derivative)
    return value(varying)


def _linearised(
    equation: MasterEquation, order: int, shortcut: Shortcut
) -> tuple[Estimate, Slopes]:
    (theta, bounds), status, slopes = shortcut.linearise(
        functools.partial(expand, order=order),
        functools.partial(rayleigh_quotient, order=order),
        equation,
    )
    estimate = judge(theta, bounds, equation.counting.unit, status)
    # Zeros at an undefined point keep it out of a gradient that it shares with others.
    return estimate, jax.tree.map(lambda x: jnp.where(has_value(estimate.status), x, 0), slopes)


def _with_shortcuts_in_long_batches(
    equation: MasterEquation, order: int, solver: Solver
) -> Estimate:
    """By `solver`, unless a `vmap` around it turns out long enough to try a quicker one first."""
    varying, constant = eqx.partition(equation, is_traced)

    def smooth(varying: Tree) -> Estimate:
        return _directly(eqx.combine(varying, constant), order, "recursion", solver)

    @full_precision
    def batched(size: int, is_batched: Tree, varying: Tree) -> tuple[Estimate, Tree]:
        def quick(varying: Tree) -> Estimate:
            return _first_that_compiles(eqx.combine(varying, constant), order, quicker, solver)

        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        thorough = jax.vmap(smooth, axes)
        workload = workload_of(order, "recursion", True)._replace(points=size)
        if quicker := shortcuts(solver, equation, workload):
            first = jax.vmap(quick, axes)(varying)
            is_poor = ~first.is_settled() & (first.status != Status.STRUCTURE_BROKEN)
            result = jax.lax.cond(anywhere_in_batch(is_poor), thorough, lambda _: first, varying)
        else:
            result = thorough(varying)
        return result, jax.tree.map(lambda _: True, result)

    value = jax.custom_batching.custom_vmap(smooth)
    value.def_vmap(batched)
    return with_derivatives_of(smooth, lambda part: value(part))(varying)

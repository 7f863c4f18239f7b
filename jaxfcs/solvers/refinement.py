"""From an approximate inverse to solutions that are refined, checked and differentiable."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxfcs.precision import by_precision, epsilon
from jaxfcs.solvers.compensated import Compensated
from jaxfcs.solvers.double_double import DoubleDouble
from jaxfcs.solvers.factored import probe_vector, singular_defect
from jaxfcs.status import Status, first_failure
from jaxfcs.systems.generator import Action
from jaxfcs.tracing import detach, is_traced, peek, while_loop


class Inverse(Protocol):
    """Approximately inverts W with the population equation `row` replaced by `scale` · Tr."""

    @property
    def row(self) -> Any: ...

    @property
    def scale(self) -> Any: ...

    @property
    def is_direct(self) -> bool: ...

    @property
    def failure(self) -> Any:
        """The `Status` that it shows if no solution can be refined from this inverse."""

    def solve(self, rhs: jax.Array, transposed: bool, tolerance: Any) -> jax.Array:
        """An iterative solver stops once the residual has fallen by `tolerance`."""


def rate_scale(damping: jax.Array) -> jax.Array:
    """The power of two nearest a typical rate, so that scaling by it is exact."""
    return jnp.ldexp(jnp.ones_like(damping), jnp.frexp(damping)[1])


class Goal(NamedTuple):
    """Stop when |residual| ≤ target · (terms + floor · largest terms) in every equation."""

    target: Any
    floor: Any
    steps: Any  # None for one pass, with no loop around it
    terms: float = 1.0  # 0 measures the residual against the right-hand side alone


class Refined(eqx.Module):
    """A `Factored` generator whose solves are differentiated implicitly.

    The gauge is the population with the largest flux, where round-off does least harm. It may
    differ from the row that the inverse replaced, which had to be chosen before ρ was known.
    """

    action: Action
    _fixed: Action  # the same without derivatives, and free to skip structural zeros
    _inverse: Inverse
    _compensated: Compensated | None
    _gauge: jax.Array
    _is_mild: jax.Array  # well enough conditioned that shallow refinement will do
    status: jax.Array
    compiles_slowly = True

    @staticmethod
    def of(
        action: Action,
        inverse: Inverse,
        compensated: Compensated | None = None,
        fixed: Action | None = None,
    ) -> "Refined":
        fixed = detach(action) if fixed is None else fixed
        action = action if is_traced(action) else fixed
        gauge = _busiest_population(fixed, inverse) if inverse.is_direct else inverse.row
        solver = Refined(
            action, fixed, inverse, compensated, gauge, jnp.bool_(False), jnp.int8(Status.OK)
        )
        probe = jnp.where(solver._is_gauge(), 0, probe_vector(len(fixed.trace)))
        steps = solver._goal().steps if compensated or not inverse.is_direct else None
        response, slack = solver._iterate(
            probe, Goal(singular_defect() / 10, 1.0, steps, 0.0), False
        )
        status = first_failure((~(slack.sum() <= singular_defect() * probe.sum()), inverse.failure))
        is_mild = epsilon() * fixed.absolute().apply(abs(response)).sum() <= 1e-7 * probe.sum()
        return Refined(action, fixed, inverse, compensated, gauge, is_mild, status)

    def stationary(self) -> tuple[jax.Array, jax.Array]:
        return self._solve(self._is_gauge() * self._inverse.scale)

    def solve(self, rhs: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self._solve(jnp.where(self._is_gauge(), 0, rhs))

    def solve_adjoint(self, rhs: jax.Array) -> jax.Array:
        if self._compensated is not None and peek(self._is_mild):
            plain = dataclasses.replace(self, _compensated=None)
            solution = plain._iterate(rhs, Goal(1e-6, 1.0, self._goal().steps), True)[0]
        elif self._compensated is not None:
            target = jnp.where(self._is_mild, 1e-6, epsilon())
            goal = self._goal()._replace(
                target=target, floor=jnp.where(self._is_mild, 1, self._goal().floor)
            )
            solution = self._iterate(rhs, goal, True)[0]
        elif self._inverse.is_direct:
            solution = self._approximate(rhs, True, 0.0)
        else:
            solution = self._iterate(rhs, Goal(1e-3, 1.0, self._goal().steps, 0.0), True)[0]
        return jnp.where(self._is_gauge(), 0, solution)

    def _goal(self) -> Goal:
        if self._compensated is not None:
            target = epsilon() ** jnp.where(self._is_mild, 1.2, 1.5)
            floor = (
                epsilon() ** jnp.where(self._is_mild, 0.4, 1) if self._inverse.is_direct else 1.0
            )
            return Goal(target, floor, 40)
        if self._inverse.is_direct:
            return Goal(256 * epsilon(), epsilon() ** 3, 5)
        return Goal(by_precision(1e-13, 1e-6), 1.0, 40)

    def _is_gauge(self) -> jax.Array:
        return jnp.arange(len(self._fixed.trace)) == self._gauge

    def _solve(self, rhs: jax.Array) -> tuple[jax.Array, jax.Array]:
        def solver(transposed: bool) -> Any:
            def solve(_: Any, pair: jax.Array) -> jax.Array:
                x, slack = fixed._iterate(pair[0], self._goal(), transposed)
                # Zeros, not NaN, at an undefined point keep it out of its neighbours' gradients.
                return jnp.stack([jnp.where(self.status == Status.OK, x, 0), slack])

            return solve

        def bordered(pair: Any) -> Any:
            return jnp.stack([self._bordered(self.action, pair[0], False), pair[1]])

        # The slack rides along as a second, inert unknown: as `has_aux` output it would count as
        # batched under any `vmap`, which `jax.hessian` does not survive.
        fixed, pair = (
            eqx.tree_at(lambda s: s.action, self, self._fixed),
            jnp.stack([rhs, jnp.zeros_like(rhs)]),
        )
        if not is_traced(self, rhs):
            return tuple(solver(False)(None, pair))
        x, slack = lax.custom_linear_solve(bordered, pair, solver(False), solver(True))
        return x, lax.stop_gradient(slack)

    def _bordered(self, action: Action, x: jax.Array, transposed: bool) -> jax.Array:
        gauge, border = self._is_gauge(), self._inverse.scale * self._fixed.trace
        if transposed:
            return action.transposed().apply(jnp.where(gauge, 0, x)) + border * x[self._gauge]
        return jnp.where(gauge, (border * x).sum(), action.apply(x))

    def _approximate(self, rhs: jax.Array, transposed: bool, tolerance: Any) -> jax.Array:
        """The inverse, moved from its own replaced row to the gauge."""
        places = self._fixed.trace, self._gauge, self._inverse.row
        if transposed:
            return _solution_in_gauge(self._inverse.solve(rhs, True, tolerance), *places)
        return self._inverse.solve(_rhs_for_row(rhs, *places), False, tolerance)

    def _residual(self, rhs: jax.Array, x: Any, transposed: bool) -> jax.Array:
        if self._compensated is None:
            return rhs - self._bordered(self._fixed, x, transposed)
        gauge, border = self._is_gauge(), self._inverse.scale * self._fixed.trace
        remainder = DoubleDouble.of(rhs)
        if transposed:
            remainder -= self._compensated.transposed().apply_compensated(
                jnp.where(gauge, 0, x.high)
            )
            residual = (remainder - DoubleDouble.of(border * x.high[self._gauge])).rounded()
        else:
            remainder -= self._compensated.apply_compensated(x.high)
            residual = jnp.where(gauge, rhs - (border * x.high).sum(), remainder.rounded())
        return residual - self._bordered(self._fixed, x.low, transposed)

    def _iterate(self, rhs: jax.Array, goal: Goal, transposed: bool) -> tuple[jax.Array, jax.Array]:
        # A direct inverse is slow to compile, and a Python loop reuses it for every solve.
        in_python = self._inverse.is_direct and not is_traced(self, rhs)
        iterate = _iteration if in_python else _compiled_iteration
        return iterate(self, rhs, goal, transposed)

    @jax.jit(static_argnames="transposed")
    def _corrected(
        self,
        state: "_Progress",
        correction: jax.Array,
        rhs: jax.Array,
        goal: Goal,
        transposed: bool,
    ) -> "_Progress":
        compensating = self._compensated is not None
        x = state.x + (DoubleDouble.of(correction) if compensating else correction)
        residual = self._residual(rhs, x, transposed)
        terms = self._bordered(
            self._fixed.absolute(), abs(x.high if compensating else x), transposed
        )
        yardstick = goal.terms * terms + abs(rhs)
        yardstick += goal.floor * yardstick.max()
        # The trace condition is never compensated, and normalisation needs no more.
        excess = abs(residual) - (self._is_gauge() & (not transposed)) * 8 * epsilon() * terms
        defect = (excess / jnp.where(yardstick > 0, yardstick, 1)).max()
        stalls = jnp.where(defect < state.defect / 2, 0, state.stalls + 1)
        return _Progress(x, residual, terms, defect, stalls, state.steps + 1)


def _iteration(
    solver: Refined, rhs: jax.Array, goal: Goal, transposed: bool
) -> tuple[jax.Array, jax.Array]:
    def improve(state: _Progress) -> _Progress:
        tolerance = jnp.clip(0.3 * goal.target / state.defect, 10 * epsilon(), 1e-2)
        correction = solver._approximate(state.residual, transposed, tolerance)
        return solver._corrected(state, correction, rhs, goal, transposed)

    def unfinished(state: _Progress) -> jax.Array:
        return (state.defect > goal.target) & (state.steps < goal.steps) & (state.stalls < 3)

    compensating = solver._compensated is not None
    zeros, count = jnp.zeros_like(rhs), jnp.int32(0)
    origin = DoubleDouble.of(zeros) if compensating else zeros
    end = _Progress(origin, rhs, zeros, jnp.ones((), rhs.dtype), count, count)
    end = improve(end) if goal.steps is None else while_loop(unfinished, improve, end)
    slack = abs(end.residual) + (4 * epsilon() ** 2 if compensating else epsilon()) * end.terms
    return end.x.high if compensating else end.x, jnp.where(
        solver._is_gauge() & (not transposed), 0, slack
    )


_compiled_iteration = jax.jit(_iteration, static_argnums=3)


class _Progress(NamedTuple):
    x: Any
    residual: jax.Array
    terms: jax.Array
    defect: jax.Array
    stalls: jax.Array
    steps: jax.Array


def _at(place: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.where(place, vector, 0).sum()


@jax.jit
def _rhs_for_row(rhs: jax.Array, trace: jax.Array, gauge: Any, row: Any) -> jax.Array:
    is_gauge, is_row = (jnp.arange(len(rhs)) == place for place in (gauge, row))
    balanced = jnp.where(is_gauge, -_at(~is_gauge, trace * rhs), rhs)
    return jnp.where(is_row, _at(is_gauge, rhs), balanced)


@jax.jit
def _solution_in_gauge(solution: jax.Array, trace: jax.Array, gauge: Any, row: Any) -> jax.Array:
    is_gauge, is_row = (jnp.arange(len(solution)) == place for place in (gauge, row))
    inner = jnp.where(is_row, 0, solution)
    return jnp.where(is_gauge, _at(is_row, solution), inner - trace * _at(is_gauge, inner))


def _busiest_population(action: Action, inverse: Inverse) -> jax.Array:
    unit = (jnp.arange(len(action.trace)) == inverse.row) * inverse.scale
    return _largest_flux(
        action, inverse.solve(unit, False, jnp.zeros((), unit.dtype)), inverse.scale
    )


@jax.jit
def _largest_flux(action: Action, state: jax.Array, scale: jax.Array) -> jax.Array:
    # The second term picks the dark state when nothing flows.
    flux = action.absolute().apply(abs(state)) + epsilon() ** 3 * scale * abs(state)
    return jnp.argmax(jnp.where(action.trace > 0, jnp.nan_to_num(flux), -1))

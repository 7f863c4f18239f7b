"""θ(s) of a large system: Arnoldi iteration on (shift − W_s)⁻¹, for shifts that close in from above."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfcs.linalg import unbatched
from jaxfcs.numerics.settings import full_precision
from jaxfcs.precision import by_precision, epsilon
from jaxfcs.solvers.choice import Choice
from jaxfcs.solvers.factorise import operator_action, shifted_inverses
from jaxfcs.solvers.matrix_free import MatrixFree
from jaxfcs.statistics.eigenpair import assess_eigenvalue
from jaxfcs.statistics.verdict import input_checks
from jaxfcs.status import InputError, Status, first_failure
from jaxfcs.systems.lindblad import Lindblad
from jaxfcs.tracing import detach, while_loop

_KRYLOV_DIMENSION = 16
_MOST_SHIFTS = 12


class _Modes(NamedTuple):
    right: jax.Array
    left: jax.Array
    defect: jax.Array  # of each, weighted by the other, as it enters the error of θ


class _Search(NamedTuple):
    shift: jax.Array
    distance: jax.Array  # from the shift down to the latest estimate of θ
    latest: _Modes
    best: _Modes
    stalled: jax.Array
    shifts: jax.Array


@jax.jit
def _extend(basis: jax.Array, projected: jax.Array, k: Any, image: jax.Array) -> tuple[Any, ...]:
    """One Arnoldi step, with the dominant Ritz value, its vector's coefficients and its residual."""
    overlaps = basis @ image
    image -= overlaps @ basis
    again = basis @ image
    image -= again @ basis
    size = jnp.linalg.norm(image)
    projected = projected.at[:, k].set((overlaps + again).at[k + 1].set(size))
    square = projected[:-1] * (jnp.arange(_KRYLOV_DIMENSION) <= k)[:, None]
    values, vectors = unbatched(lambda m: tuple(jnp.linalg.eig(m)))(square)
    top = jnp.argmax(values.real)
    residual = size * abs(vectors[k, top]) / abs(values[top])
    basis = basis.at[k + 1].set(image / jnp.where(size > 0, size, 1))
    return basis, projected, k + 1, values[top].real, vectors[:, top].real, residual


def _dominant(apply: Callable, start: jax.Array) -> tuple[jax.Array, ...]:
    """`apply` is also told whether its vector is the first."""
    basis = jnp.zeros((_KRYLOV_DIMENSION + 1, len(start))).at[0].set(start / jnp.linalg.norm(start))
    projected = jnp.zeros((_KRYLOV_DIMENSION + 1, _KRYLOV_DIMENSION))
    one = jnp.ones((), start.dtype)
    basis, projected, _, value, coefficients, residual = while_loop(
        lambda state: (state[2] < _KRYLOV_DIMENSION) & (state[-1] > 10 * epsilon()),
        lambda state: _extend(*state[:3], apply(state[0][state[2]], state[2] == 0)),
        (basis, projected, jnp.int32(0), one, projected[0], one),
    )
    # The image of the Ritz vector comes free, and is better in its tiny entries.
    return value, projected @ coefficients @ basis, residual


@jax.jit
def _measured(tilted: MatrixFree, right: jax.Array, left: jax.Array, rate: jax.Array) -> _Modes:
    right /= tilted.trace @ right
    image, coimage = tilted.apply(right), tilted.transposed().apply(left)
    theta = left @ image / (left @ right)
    misfit = abs(left) @ abs(image - theta * right) + abs(right) @ abs(coimage - theta * left)
    defect = misfit / (abs(left) @ (tilted.absolute().apply(abs(right)) + rate * abs(right)))
    return _Modes(right, left, jnp.nan_to_num(defect, nan=jnp.inf))


def _search(action: MatrixFree, s: jax.Array, inverse_at: Callable, rate: jax.Array) -> _Modes:
    tilted, trace = action.tilted(s), action.trace
    # θ is at most the top of the spectrum of W_s†[1], which Gershgorin's circles bound.
    real, imaginary = action.transposed().to_matrix(tilted.transposed().apply(trace))
    bound = ((abs(real) + abs(imaginary)).sum(1) - 2 * jnp.maximum(-real.diagonal(), 0)).max()
    target = by_precision(1e-13, 1e-6)

    def closer(search: _Search) -> _Search:
        inverse, guess = inverse_at(search.shift), search.shift - search.distance

        def resolvent(transposed: bool, x: jax.Array, is_first: jax.Array) -> jax.Array:
            # The first vector is nearly the answer, so only its residual meets the inexact solve.
            refines = is_first & (search.shifts > 0)
            residual = (tilted.transposed() if transposed else tilted).apply(x) - guess * x
            image = -inverse.solve(jnp.where(refines, residual, x), transposed, target)
            return jnp.where(refines, (x + image) / search.distance, image)

        value, right, doubt = _dominant(functools.partial(resolvent, False), search.latest.right)
        _, left, _ = _dominant(functools.partial(resolvent, True), search.latest.left)
        latest = _measured(tilted, right, left, rate)
        improves = latest.defect < search.best.defect
        best = jax.tree.map(lambda new, old: jnp.where(improves, new, old), latest, search.best)
        stalled = ~(doubt > target) & ~(latest.defect < search.best.defect / 2)
        # The less sure the estimate 1/value of the distance to θ, the less of it is covered.
        step = jnp.clip(1 - 10 * doubt, 0.5, 0.99) / value
        return _Search(
            search.shift - step, 1 / value - step, latest, best, stalled, search.shifts + 1
        )

    def unfinished(search: _Search) -> jax.Array:
        return (search.best.defect > target) & ~search.stalled & (search.shifts < _MOST_SHIFTS)

    modes, shift = (
        _Modes(trace, trace, jnp.full_like(rate, jnp.inf)),
        jnp.maximum(bound, 0) + 1e-2 * rate,
    )
    start = _Search(shift, rate, modes, modes, jnp.bool_(False), jnp.int32(0))
    return while_loop(unfinished, closer, start).best


@jax.custom_jvp
def _once_only(arguments: Any) -> Any:
    return arguments


@_once_only.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise InputError(
        "scgf of a large system has first derivatives only. Use cumulants for higher ones at "
        "s = 0, or solver='dense'."
    )


def large_theta(system: Lindblad, s: jax.Array, way: Choice) -> tuple[jax.Array, ...]:
    """θ, its error and its status."""
    checks, system = input_checks(system, way.structure), system._sanitised()
    fixed, fixed_s = detach((system, s))
    action = operator_action(fixed, way)
    trace, factors = action.trace, jnp.expm1(-fixed_s * action.channel_weights)
    flows = action.channels(trace) @ trace
    rate = flows.sum() / trace.sum()
    right, left, _ = _search(action, fixed_s, shifted_inverses(fixed, fixed_s, way), rate)
    left, tilted = left / (left @ right), action.tilted(fixed_s)
    theta = trace @ (factors * action.channels(right)).sum(0)
    counted = trace @ (abs(factors) * action.absolute().channels(abs(right))).sum(0)
    residual, terms = tilted.apply(right) - theta * right, tilted.absolute().apply(abs(right))
    rounding, defect = epsilon() * terms, abs(residual).sum() / (terms.sum() + rate)
    weight = left - left[jnp.argmax(trace * rounding)] * trace
    theta, error = (
        theta + weight @ residual,
        abs(weight) @ (abs(residual) + rounding) + epsilon() * counted,
    )

    # Only the eigenvalue of largest real part has a positive eigenvector.
    real, imaginary = action.to_matrix(right)
    lowest = unbatched(lambda m: jnp.linalg.eigvalsh(m))(real + 1j * imaginary)[0]
    found = (lowest >= -by_precision(1e-7, 1e-3)) & (defect <= by_precision(1e-8, 1e-4))
    status = first_failure(
        *checks,
        (~(found & jnp.isfinite(theta)), Status.NOT_CONVERGED),
        (assess_eigenvalue(theta, error, counted, abs(action.weights) @ flows), Status.INACCURATE),
    )

    @jax.custom_jvp
    def eigenvalue(arguments: Any, solution: Any) -> jax.Array:
        return solution[0]

    @eigenvalue.defjvp
    @full_precision
    def hellmann_feynman(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        arguments, (_, left, right) = _once_only(primals[0]), primals[1]

        def quotient(arguments: Any) -> jax.Array:
            return left @ operator_action(arguments[0], way, differentiable=True).tilted(
                arguments[1]
            ).apply(right)

        return eigenvalue(arguments, primals[1]), jax.jvp(quotient, (arguments,), (tangents[0],))[1]

    solution = jax.tree.map(jnp.nan_to_num, (theta, left, right))
    return eigenvalue((system, s), solution), error, status

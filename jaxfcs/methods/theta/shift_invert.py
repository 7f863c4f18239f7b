"""θ(s) of a large system: Arnoldi iteration on (shift − W(s))⁻¹, for shifts that close in from above."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfcs.generators.matrix_free import MatrixFree
from jaxfcs.methods.theta.over_s import is_inaccurate
from jaxfcs.methods.verdict import Estimate
from jaxfcs.numerics.linalg import unbatched
from jaxfcs.numerics.precision import by_precision, epsilon
from jaxfcs.numerics.settings import full_precision
from jaxfcs.numerics.tracing import detach, while_loop
from jaxfcs.numerics.trees import select
from jaxfcs.numerics.types import Flag, Index, Scalar, Tree, Vector
from jaxfcs.status import InputError, Status, first_failure

_KRYLOV_DIMENSION = 16  # beyond it, a closer shift gains more than a longer basis
_MOST_SHIFTS = 12  # for each, a direct solver factors anew


class _Modes(NamedTuple):
    right: Vector
    left: Vector
    defect: Scalar  # of each, weighted by the other, as it enters the error of θ


class _Search(NamedTuple):
    shift: Scalar
    distance: Scalar  # from the shift down to the latest estimate of θ
    latest: _Modes
    best: _Modes
    stalled: Flag
    shifts: Index


@jax.jit
def _extend(
    basis: Float[Array, "k+1 unknowns"], projected: Float[Array, "k+1 k"], k: Index, image: Vector
) -> tuple[Array, ...]:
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


def _dominant(apply: Callable, start: Vector) -> tuple[Scalar, Vector, Scalar]:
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
def _measured(tilted: MatrixFree, right: Vector, left: Vector, rate: Scalar) -> _Modes:
    right /= tilted.trace @ right
    image = tilted.apply(right)
    coimage = tilted.transposed().apply(left)
    theta = left @ image / (left @ right)
    misfit = abs(left) @ abs(image - theta * right) + abs(right) @ abs(coimage - theta * left)
    defect = misfit / (abs(left) @ (tilted.absolute().apply(abs(right)) + rate * abs(right)))
    return _Modes(right, left, jnp.nan_to_num(defect, nan=jnp.inf))


def _search(generator: MatrixFree, s: Scalar, inverse_at: Callable, rate: Scalar) -> _Modes:
    tilted = generator.at(s)
    trace = generator.trace
    # θ is at most the top of the spectrum of W(s)†[1], which Gershgorin's circles bound.
    real, imaginary = generator.transposed().to_matrix(tilted.transposed().apply(trace))
    bound = ((abs(real) + abs(imaginary)).sum(1) - 2 * jnp.maximum(-real.diagonal(), 0)).max()
    target = by_precision(1e-13, 1e-6)

    def closer(search: _Search) -> _Search:
        inverse = inverse_at(search.shift)
        guess = search.shift - search.distance

        def resolvent(transposed: bool, x: Vector, is_first: Flag) -> Vector:
            # The first vector is nearly the answer, so only its residual meets the inexact solve.
            refines = is_first & (search.shifts > 0)
            residual = (tilted.transposed() if transposed else tilted).apply(x) - guess * x
            image = -inverse.solve(jnp.where(refines, residual, x), transposed, target)
            return jnp.where(refines, (x + image) / search.distance, image)

        value, right, uncertainty = _dominant(
            functools.partial(resolvent, False), search.latest.right
        )
        _, left, _ = _dominant(functools.partial(resolvent, True), search.latest.left)
        latest = _measured(tilted, right, left, rate)
        improves = latest.defect < search.best.defect
        best = select(improves, latest, search.best)
        stalled = ~(uncertainty > target) & ~(latest.defect < search.best.defect / 2)
        # The less sure the estimate 1/value of the distance to θ, the less of it is covered.
        step = jnp.clip(1 - 10 * uncertainty, 0.5, 0.99) / value
        return _Search(
            search.shift - step, 1 / value - step, latest, best, stalled, search.shifts + 1
        )

    def unfinished(search: _Search) -> Flag:
        return (search.best.defect > target) & ~search.stalled & (search.shifts < _MOST_SHIFTS)

    modes = _Modes(trace, trace, jnp.full_like(rate, jnp.inf))
    shift = jnp.maximum(bound, 0) + 1e-2 * rate
    start = _Search(shift, rate, modes, modes, jnp.bool_(False), jnp.int32(0))
    return while_loop(unfinished, closer, start).best


@jax.custom_jvp
def _once_only(arguments: Tree) -> Tree:
    return arguments


@_once_only.defjvp
def _refuse(primals: Tree, tangents: Tree) -> Tree:
    raise InputError(
        "scgf of a large system has first derivatives only. Use cumulants for higher ones at "
        "s = 0, or solver='dense'."
    )


def theta_by_shifts(equation: Tree, s: Scalar, solver: Tree) -> Estimate:
    """For an `OperatorSolver` and its equation."""
    input_status = solver.input_status(equation)
    equation = equation.sanitised()
    fixed, fixed_s = detach((equation, s))
    generator = solver.generator(fixed)
    tilted = generator.at(fixed_s)
    trace = generator.trace
    rate = (generator.channels(trace) @ trace).sum() / trace.sum()
    right, left, _ = _search(generator, fixed_s, solver.shifted_inverses(fixed, fixed_s), rate)
    left /= left @ right

    theta = trace @ generator.bias(fixed_s, right).sum(0)
    factors = generator.per_channel(generator.counting.factors(fixed_s))
    gross = trace @ (abs(factors) * generator.absolute().channels(abs(right))).sum(0)
    residual = tilted.apply(right) - theta * right
    terms = tilted.absolute().apply(abs(right))
    weight = left - left[jnp.argmax(trace * terms)] * trace
    theta += weight @ residual
    error = abs(weight) @ (abs(residual) + epsilon() * terms) + epsilon() * gross

    # Only the eigenvalue of largest real part has a positive eigenvector.
    real, imaginary = generator.to_matrix(right)
    lowest = unbatched(lambda m: jnp.linalg.eigvalsh(m))(real + 1j * imaginary)[0]
    defect = abs(residual).sum() / (terms.sum() + rate)
    is_found = (lowest >= -by_precision(1e-7, 1e-3)) & (defect <= by_precision(1e-8, 1e-4))
    full_activity = trace @ generator.absolute().derivative(1, trace)
    is_poor = is_inaccurate(theta, error, gross, full_activity)
    status = first_failure(
        input_status,
        (~(is_found & jnp.isfinite(theta)), Status.NOT_CONVERGED),
        (is_poor, Status.INACCURATE),
    )

    @jax.custom_jvp
    def eigenvalue(arguments: Tree, solution: Tree) -> Scalar:
        return solution[0]

    @eigenvalue.defjvp
    @full_precision
    def hellmann_feynman(primals: Tree, tangents: Tree) -> tuple[Scalar, Scalar]:
        arguments = _once_only(primals[0])
        _, left, right = primals[1]

        def quotient(arguments: Tree) -> Scalar:
            equation, s = arguments
            return left @ solver.varying_generator(equation).at(s).apply(right)

        return eigenvalue(arguments, primals[1]), jax.jvp(quotient, (arguments,), (tangents[0],))[1]

    solution = jax.tree.map(jnp.nan_to_num, (theta, left, right))
    relative_error = jnp.where(is_poor, error / abs(theta), 0)
    return Estimate(eigenvalue((equation, s), solution), error[None], status, relative_error)

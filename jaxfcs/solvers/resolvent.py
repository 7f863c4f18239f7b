"""uᵀ(A + iω)⁻¹b at many frequencies: one reduction to Hessenberg form, then O(n²) for each."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp

from jaxfcs.linalg import invert
from jaxfcs.precision import by_precision, epsilon
from jaxfcs.systems.generator import Generator
from jaxfcs.tracing import batch_maximum, detach, with_derivatives_of

_FEWEST_TO_REDUCE = 8
_STAGES = 4


def traceless_response(
    generator: Generator, state: jax.Array, left: jax.Array, right: jax.Array, omega: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """uᵀ(W + iω)⁻¹b for a traceless b, and its error where that may matter."""
    matrix, fixed = generator.matrix, detach(generator)
    damping = abs(fixed.matrix.diagonal()).max()
    deflated = matrix - damping * jnp.outer(state, generator.trace)
    # The reduction moves each pole by about ε‖W‖, which matters near one that is about as narrow.
    blur = epsilon() * abs(fixed.matrix).max() / by_precision(1e-7, 1e-4)
    is_blurred = ~(blur * abs(invert(detach(deflated))).sum(0).max() < 1)
    is_suspect = is_blurred & ((abs(omega) < blur) | (damping < by_precision(1e3, 1) * blur))
    busiest = jnp.argmax(fixed.trace * (fixed.magnitude @ abs(detach(state))))

    def solved(frequency: jax.Array) -> tuple[jax.Array, jax.Array]:
        """With one equation replaced by the trace, which leaves every other entry as it is."""
        is_replaced = jnp.arange(len(state)) == busiest
        shifted = matrix + 1j * frequency * jnp.eye(len(state))
        columns = abs(detach(shifted)).max(0)
        border = fixed.trace * epsilon() * jnp.where(columns > 0, columns, damping).min()
        inverse = invert(jnp.where(is_replaced[:, None], border, shifted)) * ~is_replaced
        x = inverse @ right
        terms = fixed.magnitude @ abs(x) + abs(frequency * x) + abs(right)
        error = abs(left @ inverse) @ (abs(shifted @ x - right) + epsilon() * terms)
        return left @ x, detach(error + epsilon() * abs(left) @ abs(x))

    @jax.checkpoint
    def at(point: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        frequency, quick, needs_solve = point
        needs_solve = batch_maximum(needs_solve.astype(jnp.int32)) > 0
        return jax.lax.cond(needs_solve, solved, lambda x: (quick, jnp.zeros_like(x)), frequency)

    # A suspect frequency is moved out of harm's way, so that no NaN reaches a gradient.
    quick = response(deflated, left, right, jnp.where(is_suspect, damping + blur, omega))
    return jax.lax.map(at, (omega, quick, is_suspect))


def response(matrix: jax.Array, left: jax.Array, right: jax.Array, omega: jax.Array) -> jax.Array:
    if len(omega) < _FEWEST_TO_REDUCE:
        return _one_by_one(matrix, left, right, omega)
    # The reduction has no derivative where its Krylov space closes early.
    return with_derivatives_of(_one_by_one, _by_hessenberg)(matrix, left, right, omega)


def _one_by_one(
    matrix: jax.Array, left: jax.Array, right: jax.Array, omega: jax.Array
) -> jax.Array:
    @jax.checkpoint
    def at(frequency: jax.Array) -> jax.Array:
        return left @ invert(matrix + 1j * frequency * jnp.eye(len(matrix))) @ right

    return jax.lax.map(at, omega)


def _hessenberg(matrix: jax.Array) -> jax.Array:
    """By Householder reflections that leave the first coordinate alone; LAPACK's is for CPUs only."""
    index = jnp.arange(len(matrix))

    def reflect(k: Any, work: jax.Array) -> jax.Array:
        column = jnp.where(index > k, work[:, k], 0)
        column /= jnp.where((largest := abs(column).max()) > 0, largest, 1)
        normal = column.at[k + 1].add(jnp.copysign(jnp.linalg.norm(column), column[k + 1]))
        normal *= jnp.where(largest > 0, 2**0.5 / jnp.linalg.norm(normal), 0)
        from_right, from_left = work @ normal, normal @ work
        from_left -= (from_left @ normal) * normal
        return work - jnp.outer(from_right, normal) - jnp.outer(normal, from_left)

    return jax.lax.fori_loop(0, len(matrix) - 2, reflect, matrix)


def _by_hessenberg(
    matrix: jax.Array, left: jax.Array, right: jax.Array, omega: jax.Array
) -> jax.Array:
    """Eliminates the subdiagonal by columns from the right, carrying one column for each frequency."""
    size = len(matrix)
    form = _hessenberg(jnp.block([[jnp.zeros((1, 1)), left[None]], [right[:, None], matrix]]))

    def eliminate(step: Any, column: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        k, (real, imaginary) = size - step, column
        pivot, below = real[k] + 1j * imaginary[k], form[k, k - 1]
        norm = jnp.maximum(abs(pivot), abs(below))
        keep, add = -below / norm, pivot / norm
        fresh, diagonal = form[: len(real), k - 1, None], (jnp.arange(len(real)) == k - 1)[:, None]
        return (
            keep * real + add.real * fresh - diagonal * (add.imag * omega),
            keep * imaginary + add.imag * fresh + diagonal * (add.real * omega),
        )

    is_last = (jnp.arange(size + 1) == size)[:, None]
    column: Any = jnp.broadcast_to(form[:, size, None], (size + 1, len(omega))), is_last * omega
    # Rows that are done are dropped a few times along the way, which nearly halves the work.
    edges = [(size - 1) * stage // _STAGES for stage in range(_STAGES + 1)]
    for start, stop in itertools.pairwise(edges):
        column = jax.lax.fori_loop(
            start, stop, eliminate, tuple(x[: size + 1 - start] for x in column)
        )
    top, pivot = (column[0][row] + 1j * column[1][row] for row in (0, 1))
    return form[1, 0] * top / pivot

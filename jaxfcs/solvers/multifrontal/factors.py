"""A multifrontal LU whose fronts are batched dense operations, level by level.

The method is Duff and Reid's, ACM Trans. Math. Softw. 9, 302 (1983). Pivots are chosen within a
front only. Refinement on the true residual finds and mends what that costs.
"""

from typing import NamedTuple

import jax
from jaxtyping import Array, Float, Int

from jaxfcs.arrays import on_host, xp
from jaxfcs.generators.operators import OperatorEquation
from jaxfcs.numerics import control
from jaxfcs.numerics.indexing import add_at, set_at, set_run, take
from jaxfcs.numerics.linalg import invert, invert_each, single_threaded_blas
from jaxfcs.numerics.precision import epsilon
from jaxfcs.numerics.pytree import Pytree
from jaxfcs.numerics.tracing import is_traced
from jaxfcs.numerics.types import Index, Matrix, Number, Scalar, StatusCode, Vector
from jaxfcs.solvers.dense import with_trace_row
from jaxfcs.solvers.multifrontal.fronts import Fronts, Group
from jaxfcs.status import Status

Entries = Float[Array, " entries"]

_WIDEST_ON_ONE_THREAD = 1000  # wider fronts leave LAPACK enough work for many cores
_ORDERLY: dict = {
    "indices_are_sorted": True,
    "unique_indices": True,
    "mode": "promise_in_bounds",
    "wrap_negative_indices": False,
}


class _Factors(NamedTuple):
    """Of the fronts [[A, B], [C, D]] of a group."""

    inverse: Float[Array, "fronts p p"]  # A⁻¹
    right: Float[Array, "fronts p q"]  # A⁻¹B
    left: Float[Array, "fronts q p"]  # C


def _assemble(group: Group, values: Entries, updates: Entries | None) -> Array:
    """Fronts gather the updates of their children, since XLA scatters far more slowly."""
    count, size = group.rows.shape[1:]
    if updates is None:
        inherited = xp.zeros((count, size, size), values.dtype)
    else:
        links = zip(group.rows, group.columns, strict=True)
        inherited = xp.add(*(take(updates, r[:, :, None] + c[:, None, :]) for r, c in links))
    total = add_at(inherited.ravel(), group.places, take(values, group.entries), **_ORDERLY)
    return total.reshape(inherited.shape)


def _joined(pieces: list[Array]) -> Array | None:
    return xp.concatenate([piece.ravel() for piece in pieces]) if pieces else None


class SparseInverse(Pytree):
    """With a `shift` it inverts W_s − shift; without, W with one equation replaced by the trace."""

    levels: list[list[Group]]
    positions: Int[Array, " unknowns"]
    factors: list[list[_Factors]]
    last_inverse: Matrix  # of the last front
    last_row: Index  # the replaced row, counted within that front
    replaced_row: Index
    scale: Scalar
    failure: StatusCode
    is_direct = True

    @staticmethod
    def of(
        equation: OperatorEquation, fronts: Fronts, s: Number = None, shift: Number = None
    ) -> "SparseInverse":
        if on_host() or is_traced(equation, s, shift) or fronts.widest > _WIDEST_ON_ONE_THREAD:
            return _factor(equation, fronts, s, shift)
        with single_threaded_blas():
            return jax.block_until_ready(_factor(equation, fronts, s, shift))

    @control.jit_with_static("transposed")
    def solve(self, rhs: Vector, transposed: bool, tolerance: Number) -> Vector:
        def times(matrices: Array, x: Array) -> Array:
            # As quick as a batched product, for which XLA would compile a kernel of each shape.
            if transposed:
                return (matrices * x[:, :, None]).sum(1)
            return (matrices * x[:, None]).sum(2)

        def gathered(group: Group, updates: Entries | None) -> tuple[Array, Array]:
            total = xp.zeros(group.sources.shape[1:], rhs.dtype)
            p = group.own.shape[1]
            if updates is not None:
                total = xp.add(*take(updates, group.sources))
            return total[:, :p] + take(padded, group.own), total[:, p:]

        padded = xp.append(rhs, 0)
        updates = None
        pending = []
        for level, factors in zip(self.levels, self.factors, strict=False):
            passed_on = []
            for group, (inverse, right, left) in zip(level, factors, strict=True):
                own, boundary = gathered(group, updates)
                own = own if transposed else times(inverse, own)
                passed_on.append(boundary - times(right if transposed else left, own))
                pending.append((group, own, inverse, left if transposed else right))
            updates = _joined(passed_on)

        # The trace condition lies within the last front, so those below neither feed it nor see it.
        last = self.levels[-1][0]
        replaced = xp.arange(last.own.size) == self.last_row
        own = gathered(last, updates)[0][0]
        own = own if transposed else xp.where(replaced, rhs[last.own[0]], own)
        top = own @ self.last_inverse if transposed else self.last_inverse @ own
        end = sum(group.own.size for group, *_ in pending)
        solution = xp.pad(xp.where(replaced & transposed, 0, top), (end, 0))
        for group, own, inverse, coupling in reversed(pending):
            own = own - times(coupling, take(solution, group.boundary))
            end = end - own.size
            own = times(inverse, own) if transposed else own
            solution = set_run(solution, end, own.ravel())
        return take(set_run(solution, len(solution) - len(top), top), self.positions)


def _regularised(values: Entries, fronts: Fronts, shift: Number) -> tuple[Array, ...]:
    """Entries that keep fronts regular, the scale of pivots, and whether it took dephasing."""
    diagonal = take(values, fronts.diagonal) - (0 if shift is None else shift)
    # The slowest damping must not pass for a pivot that was lost.
    slowest = xp.where(diagonal == 0, xp.inf, abs(diagonal)).min()
    scale = xp.minimum(abs(values).max(), slowest / epsilon() ** 0.5)
    # Raised pivots compound where they are many; a little dephasing bounds every inverse.
    undamped = set_at(diagonal == 0, fronts.levels[-1][0].own[0], False)
    diagonal = xp.where(undamped, -(epsilon() ** 0.5) * scale, diagonal)
    return set_at(values, fronts.diagonal, diagonal), scale, undamped.any()


@control.jit
def _factor(equation: OperatorEquation, fronts: Fronts, s: Number, shift: Number) -> SparseInverse:
    rates = equation.rates if s is None else equation.rates * equation.counting.multipliers(s)
    values = equation.no_jump_entries(fronts.indices)
    values = values + rates @ equation.jump_entries(fronts.indices)
    (top,) = fronts.levels[-1]
    values, scale, is_dephased = _regularised(values, fronts, shift)
    factors: list[list[_Factors]] = []
    updates = None
    values = xp.append(values, scale)  # the last is for the diagonal of padding
    for level in fronts.levels[:-1]:
        factors.append([])
        complements = []
        for group in level:
            front = _assemble(group, values, updates)
            p = group.own.shape[1]
            inverse = invert_each(front[:, :p, :p], scale)
            right = inverse @ front[:, :p, p:]
            left = front[:, p:, :p]
            factors[-1].append(_Factors(inverse, right, left))
            complements.append(front[:, p:, p:] - left @ right)
        updates = _joined(complements)
    last = _assemble(top, values, updates)[0, : top.own.size, : top.own.size]
    row = xp.asarray(-1)
    if shift is None:
        last, row, scale = with_trace_row(last, fronts.trace)
    slim = [
        [g._replace(rows=None, columns=None, entries=None, places=None) for g in level]
        for level in fronts.levels
    ]
    failure = xp.where(is_dephased, Status.NOT_CONVERGED.value, Status.NOT_UNIQUE.value)
    return SparseInverse(
        slim, fronts.positions, factors, invert(last), row, top.own[0, row], scale, failure
    )

"""Sparse direct solver: a multifrontal LU whose fronts are batched dense operations, level by level.

Pivots are chosen within a front only. Refinement on the true residual finds and mends what that costs.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxfcs.linalg import invert_each, single_threaded_blas, take
from jaxfcs.precision import epsilon
from jaxfcs.solvers.dense import DenseInverse
from jaxfcs.solvers.fronts import Fronts, Group
from jaxfcs.systems.base import Parts
from jaxfcs.systems.lindblad import drift_entries, jump_entries
from jaxfcs.tracing import is_traced

_WIDEST_ON_ONE_THREAD = 1000


class _Factors(NamedTuple):
    """Of the fronts [[A, B], [C, D]] of a group."""

    inverse: jax.Array  # A⁻¹
    right: jax.Array  # A⁻¹B
    left: jax.Array  # C


def _assemble(group: Group, values: jax.Array, updates: jax.Array | None) -> jax.Array:
    """Fronts gather the updates of their children, since XLA scatters far more slowly."""
    count, size = group.rows.shape[1:]
    if updates is None:
        inherited = jnp.zeros((count, size, size), values.dtype)
    else:
        links = zip(group.rows, group.columns, strict=True)
        inherited = jnp.add(*(take(updates, r[:, :, None] + c[:, None, :]) for r, c in links))
    places = inherited.ravel().at[group.places]
    promises: Any = {"indices_are_sorted": True, "unique_indices": True}
    total = places.add(
        take(values, group.entries),
        mode="promise_in_bounds",
        wrap_negative_indices=False,
        **promises,
    )
    return total.reshape(inherited.shape)


def _joined(pieces: list[jax.Array]) -> jax.Array | None:
    return jnp.concatenate([piece.ravel() for piece in pieces]) if pieces else None


class SparseInverse(eqx.Module):
    """With a `shift` it inverts W_s − shift; without, W with one equation replaced by the trace."""

    levels: list[list[Group]]
    positions: jax.Array
    factors: list[list[_Factors]]
    root: DenseInverse
    is_direct = True

    @staticmethod
    def of(parts: Parts, fronts: Fronts, s: Any = None, shift: Any = None) -> "SparseInverse":
        if is_traced(parts, s, shift) or fronts.widest > _WIDEST_ON_ONE_THREAD:
            return _factor(parts, fronts, s, shift)
        with single_threaded_blas():
            return jax.block_until_ready(_factor(parts, fronts, s, shift))

    @property
    def row(self) -> jax.Array:
        return self.levels[-1][0].own[0, self.root.row]

    @property
    def scale(self) -> jax.Array:
        return self.root.scale

    @jax.jit(static_argnames="transposed")
    def solve(self, rhs: jax.Array, transposed: bool, tolerance: Any) -> jax.Array:
        # Vectors stay columns or rows throughout: each reshaping would be one more kernel to compile.
        axis = 1 if transposed else 2

        def times(matrices: jax.Array, x: jax.Array) -> jax.Array:
            return x @ matrices if transposed else matrices @ x

        def gathered(group: Group, updates: jax.Array | None) -> tuple[jax.Array, jax.Array]:
            total, p = jnp.zeros(group.sources.shape[1:], rhs.dtype), group.own.shape[1]
            if updates is not None:
                total = jnp.add(*take(updates, group.sources))
            own = total[:, :p] + take(padded, group.own)
            return jnp.expand_dims(own, axis), jnp.expand_dims(total[:, p:], axis)

        padded, updates, pending = jnp.append(rhs, 0), None, []
        for level, factors in zip(self.levels, self.factors, strict=False):
            passed_on = []
            for group, (inverse, right, left) in zip(level, factors, strict=True):
                own, boundary = gathered(group, updates)
                own = own if transposed else times(inverse, own)
                passed_on.append(boundary - times(right if transposed else left, own))
                pending.append((group, own, inverse, left if transposed else right))
            updates = _joined(passed_on)

        # The trace condition involves no coherence, so the fronts below neither feed it nor see it.
        last = self.levels[-1][0]
        replaced, own = (
            jnp.arange(last.own.size) == self.root.row,
            gathered(last, updates)[0].ravel(),
        )
        own = own if transposed else jnp.where(replaced, rhs[last.own[0]], own)
        top = self.root.solve(own, transposed, tolerance)
        end = sum(group.own.size for group, *_ in pending)
        solution = jnp.pad(jnp.where(replaced & transposed, 0, top), (end, 0))
        for group, own, inverse, coupling in reversed(pending):
            own = own - times(coupling, jnp.expand_dims(take(solution, group.boundary), axis))
            end -= own.size
            own = times(inverse, own) if transposed else own
            solution = jax.lax.dynamic_update_slice(solution, own.ravel(), (end,))
        return take(solution.at[-len(top) :].set(top), self.positions)


@jax.jit
def _factor(parts: Parts, fronts: Fronts, s: Any, shift: Any) -> SparseInverse:
    rates = parts["rates"] if s is None else parts["rates"] * jnp.exp(-s * parts["weights"])
    values = drift_entries(parts, fronts.indices) + rates @ jump_entries(parts, fronts.indices)
    if shift is not None:
        values = values.at[fronts.diagonal].add(-shift)
    # A front may be singular where W is not. The slowest damping must not pass for that.
    damping = abs(take(values, fronts.diagonal))
    slowest = jnp.where(damping > 0, damping, jnp.inf).min()
    scale = jnp.minimum(abs(values).max(), slowest / epsilon() ** 0.5)
    factors: list[list[_Factors]] = []
    updates, values = None, jnp.append(values, scale)  # the last is for the diagonal of padding
    for level in fronts.levels[:-1]:
        factors.append([])
        complements = []
        for group in level:
            front, p = _assemble(group, values, updates), group.own.shape[1]
            inverse = invert_each(front[:, :p, :p], scale)
            right, left = inverse @ front[:, :p, p:], front[:, p:, :p]
            factors[-1].append(_Factors(inverse, right, left))
            complements.append(front[:, p:, p:] - left @ right)
        updates = _joined(complements)
    size = fronts.levels[-1][0].own.size
    last = _assemble(fronts.levels[-1][0], values, updates)[0, :size, :size]
    root = DenseInverse.of(last, jnp.ones(size) if shift is None else None, most_blocks=1)
    slim = [
        [g._replace(rows=None, columns=None, entries=None, places=None) for g in level]
        for level in fronts.levels
    ]
    return SparseInverse(slim, fronts.positions, factors, root)

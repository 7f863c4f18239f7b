"""e^(M t) x for many t, from one sequence of squarings."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from jaxfcs.precision import by_precision
from jaxfcs.tracing import batch_maximum, detach

Matrix = Inexact[Array, "n n"]

MOST_DOUBLINGS = 160
"""Enough for a time of 1e44 in units of the fastest rate."""
# No entry of a physical propagator exceeds 2. Where one does, a phase has outrun the precision.
_LARGEST_ENTRY = 16


def conserving(change: Matrix, trace: Float[Array, " n"], sums: Float[Array, " n"]) -> Matrix:
    """With the trace of each column put right, by equal relative changes of its populations.

    Otherwise the round-off of a fast rate would act as a slow gain or loss.
    """
    share = abs(detach(change)) * trace[:, None]
    total = share.sum(0)
    return change - share / jnp.where(total > 0, total, 1) * detach(trace @ change - sums)


def has_run_off(change: Matrix) -> Bool[Array, " n"]:
    """For each column. Dropping it spares those that it has no link to from its overflow."""
    return abs(detach(change)).max(0) > _LARGEST_ENTRY


class _Exponential(NamedTuple):
    """diag(kept) + change. A state counts as kept until half of it has left, so that neither a
    small loss nor a small remainder is a difference from one."""

    kept: Float[Array, " n"]
    change: Matrix

    def times(self, rows: Inexact[Array, "times n"]) -> Inexact[Array, "times n"]:
        return rows * self.kept + rows @ self.change.T

    def squared(self, trace: Float[Array, " n"]) -> "_Exponential":
        change = (self.kept + self.kept[:, None]) * self.change + self.change @ self.change
        change = conserving(change, trace, trace * (1 - self.kept))
        has_left = self.kept * (change.diagonal().real < -0.5)
        is_sound = ~has_run_off(change)
        return _Exponential(
            (self.kept - has_left) * is_sound, jnp.where(is_sound, change + jnp.diag(has_left), 0)
        )


def evolve(
    matrix: Matrix,
    trace: Float[Array, " n"],
    loss: Inexact[Array, " n"],
    vector: Float[Array, " n"],
    times: Float[Array, " times"],
    is_check: Bool[Array, ""],
) -> Inexact[Array, "times n"]:
    """Each time takes the squarings that its binary digits call for.

    `loss` is −trace · matrix, computed without cancellation. A check takes other steps, so that
    its round-off is independent.
    """
    # One more state collects what is lost, so that the total is conserved.
    matrix = jnp.pad(jnp.vstack([matrix, loss]), [(0, 0), (0, 1)])
    trace = jnp.append(trace, 1)
    exponent = jnp.frexp(abs(detach(matrix)).sum(0).max())[1] + int(by_precision(12, 5))
    step = jnp.ldexp(jnp.where(is_check, 0.3, 1).astype(times.dtype), -exponent)
    steps = jnp.floor(detach(times) / step)
    count = batch_maximum(jnp.frexp(steps.max(initial=0))[1])

    def short_change(x: Array, t: Array) -> Array:
        """x (e^(M t) − 1)ᵀ by Horner's rule."""
        change = jnp.zeros_like(x)
        for n in (4, 3, 2, 1):
            change = (x + change) @ matrix.T * (t / n)
        return change

    def advance(power: _Exponential, rows: Array, steps: Array) -> tuple:
        rows = jnp.where(steps[:, None] % 2 == 1, power.times(rows), rows)
        return power.squared(trace), rows, jnp.floor(steps / 2)

    def double(carry: tuple, k: Array) -> tuple[tuple, None]:
        return jax.lax.cond(k < count, advance, lambda *same: same, *carry), None

    rows = jnp.broadcast_to(jnp.append(vector, 0), (len(times), len(trace))).astype(matrix.dtype)
    # Past the last digit of a long time, what remains of it is only round-off.
    remainder = times - steps * step
    remainder += detach(jnp.clip(remainder, 0, step) - remainder) * (abs(remainder) > 2 * step)
    rows += short_change(rows, remainder[:, None])
    change = short_change(jnp.eye(len(trace), dtype=matrix.dtype), step).T
    start = _Exponential(jnp.ones_like(trace), change), rows, steps
    (_, rows, left_over), _ = jax.lax.scan(jax.checkpoint(double), start, np.arange(MOST_DOUBLINGS))
    return jnp.where(left_over[:, None] == 0, rows[:, :-1], jnp.nan)

"""Tilted evolution over a finite time, as a power series in the counting field."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfcs.precision import by_precision
from jaxfcs.statistics import series
from jaxfcs.statistics.evolution import MOST_DOUBLINGS, conserving, has_run_off
from jaxfcs.systems.generator import Generator
from jaxfcs.tracing import batch_maximum, detach


class Flow(eqx.Module):
    """An equation of motion for propagators, which are pytrees that vanish at t = 0.

    They hold their difference from the identity, so a short step loses no digits.
    """

    @abc.abstractmethod
    def at_rest(self) -> Any: ...

    @abc.abstractmethod
    def derivative(self, propagator: Any) -> Any: ...

    @abc.abstractmethod
    def doubled(self, propagator: Any) -> Any:
        """The propagator over twice the time."""

    @abc.abstractmethod
    def log_generating(self, propagator: Any) -> jax.Array:
        """The series of ln⟨e^(uK)⟩."""

    @abc.abstractmethod
    def fastest_rate(self) -> jax.Array: ...

    @abc.abstractmethod
    def counting_rate(self) -> jax.Array:
        """The scale of what is counted, against which a cumulant may be called zero."""

    @abc.abstractmethod
    def memory(self, propagator: Any, in_use: Any) -> jax.Array:
        """How much the final state still depends on the initial one."""

    @abc.abstractmethod
    def final_state(self, propagator: Any) -> Any: ...


def propagate(flow: Flow, t: jax.Array, order: int, extra_doublings: Any = 0) -> jax.Array:
    """The series of ln⟨e^(uK(t))⟩: one Runge–Kutta step, exact to round-off, then doubling."""
    margin = int(by_precision(12, 5)) + order // 2 + extra_doublings
    needed = jnp.frexp(detach(flow.fastest_rate() * t))[1].clip(0) + margin
    count = batch_maximum(needed.clip(max=MOST_DOUBLINGS))
    step = t * jnp.ldexp(1.0, -count)

    def stage(carry: Any, coefficients: jax.Array) -> tuple[Any, None]:
        slope, total = carry
        slope = flow.derivative(jax.tree.map(lambda x: coefficients[0] * step * x, slope))
        return (
            slope,
            jax.tree.map(lambda x, k: x + coefficients[1] * step * k, total, slope),
        ), None

    def double(propagator: Any, k: jax.Array) -> tuple[Any, None]:
        return jax.lax.cond(k < count, lambda x: flow.doubled(x), lambda x: x, propagator), None

    tableau = jnp.array([[0, 1 / 6], [0.5, 1 / 3], [0.5, 1 / 3], [1, 1 / 6]])
    (_, propagator), _ = jax.lax.scan(stage, (flow.at_rest(),) * 2, tableau)
    propagator, _ = jax.lax.scan(jax.checkpoint(double), propagator, np.arange(MOST_DOUBLINGS))
    return jnp.where(needed <= MOST_DOUBLINGS, flow.log_generating(propagator), jnp.nan)


class _Normalised(NamedTuple):
    """The propagator is e^log_scale (1 + change), and 1 + change keeps the trace of the start.

    Moments grow as tⁿ and cumulants as t; carrying the logarithm spares that cancellation.
    """

    change: jax.Array
    log_scale: jax.Array


class FiniteFlow(Flow):
    matrix: jax.Array
    bias: jax.Array
    trace: jax.Array
    start: jax.Array
    at_zero: bool = eqx.field(static=True)

    @staticmethod
    def of(generator: Generator, start: Any, order: int, s: Any = None) -> "FiniteFlow":
        bias = jnp.stack(
            [generator.counted(f) for f in series.tilt_factors(generator.weights, order, s)]
        )
        return FiniteFlow(generator.matrix, bias, generator.trace, start, s is None)

    def at_rest(self) -> _Normalised:
        return _Normalised(jnp.zeros_like(self.bias), jnp.zeros_like(self.bias[:, 0, 0]))

    def _whole(self, change: jax.Array) -> jax.Array:
        return change.at[0].add(jnp.eye(len(self.matrix)))

    def derivative(self, propagator: _Normalised) -> _Normalised:
        whole = self._whole(propagator.change)
        state = whole @ self.start
        # Dividing by the trace, which should be one, keeps a deviation from growing.
        excess = -(self.trace @ propagator.change @ self.start)[:, None, None]
        counted = series.product(self.trace @ self.bias, state, "a,a->")
        growth = counted + series.product(counted, series.geometric(excess, False), ",ab->")
        shifted = self.bias.at[0].add(self.matrix) - growth[:, None, None] * jnp.eye(
            len(self.matrix)
        )
        return _Normalised(series.product(shifted, whole), growth)

    def doubled(self, propagator: _Normalised) -> _Normalised:
        change = 2 * propagator.change + series.product(propagator.change, propagator.change)
        if self.at_zero:
            change = change.at[0].set(conserving(change[0], self.trace, 0 * self.trace))
            forgotten = -self._whole(jnp.zeros_like(change))
            change = jnp.where(has_run_off(change[0]), forgotten, change)
        excess = -(self.trace @ change @ self.start)[:, None, None]
        correction = series.geometric(excess, False)
        change += series.product(correction[:, 0, 0], self._whole(change), ",ab->ab")
        gained = series.log_det_one_minus(excess, correction, False)
        return _Normalised(change, 2 * propagator.log_scale + gained)

    def log_generating(self, propagator: _Normalised) -> jax.Array:
        return propagator.log_scale

    def fastest_rate(self) -> jax.Array:
        return (abs(self.matrix) + abs(self.bias).max(0)).sum(0).max()

    def counting_rate(self) -> jax.Array:
        return abs(self.bias).max()

    def memory(self, propagator: _Normalised, in_use: Any) -> jax.Array:
        whole = self._whole(propagator.change)[0]
        return (abs(whole - jnp.outer(whole @ self.start, self.trace @ whole)) * in_use).max()

    def final_state(self, propagator: _Normalised) -> jax.Array:
        return self._whole(propagator.change)[0] @ self.start

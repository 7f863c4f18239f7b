"""Simulated detector records, from quantum-jump trajectories."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.csgraph import connected_components

from jaxfcs.inference.clicks import Clicks
from jaxfcs.limits import require_memory
from jaxfcs.numerics.settings import full_precision
from jaxfcs.precision import epsilon, real_dtype
from jaxfcs.solvers.choice import require_dense_memory
from jaxfcs.statistics.states import steady_state
from jaxfcs.status import InputError, warn
from jaxfcs.systems.base import FiniteSystem, System, check_system
from jaxfcs.systems.convert import as_finite
from jaxfcs.systems.hermitian import common_offset
from jaxfcs.systems.lindblad import Lindblad, no_jump_part
from jaxfcs.systems.rate_matrix import RateMatrix
from jaxfcs.tracing import is_traced

_JUMPS_PER_CALL = 2**16
_LARGEST_BIAS = 1e-4  # of a rate; it would take 1e8 clicks to see


class _Unravelling(NamedTuple):
    """A real vector that `drift` evolves between jumps, and whose weight is the chance of none."""

    drift: Any
    jumps: Any  # (k, n, n) matrices; for a classical process, (k,) rates
    trace: Any  # None for a ket, whose weight is its squared norm
    sources: Any = None  # for a classical process, each jump's state before and after
    targets: Any = None

    def weight(self, x: jax.Array) -> jax.Array:
        return (x * (x if self.trace is None else self.trace)).sum(-1)

    def jump(self, x: jax.Array, uniform: jax.Array) -> tuple[jax.Array, jax.Array]:
        classical = self.sources is not None
        outcomes = None if classical else self.jumps @ x
        rates = self.jumps * x[self.sources] if outcomes is None else self.weight(outcomes)
        cumulative = jnp.cumsum(rates)
        chosen = jnp.minimum((cumulative <= uniform * cumulative[-1]).sum(), len(rates) - 1)
        after = jnp.arange(len(x)) == self.targets[chosen] if outcomes is None else outcomes[chosen]
        weight = self.weight(after.astype(x.dtype))
        return after / (jnp.sqrt(weight) if self.trace is None else weight), chosen


@full_precision
def sample_clicks(system: System, duration: float, key: Any) -> Clicks:
    """The counted jumps of one simulated trajectory that starts in the steady state.

    Each waiting time is found by bisection on the exact no-jump evolution, down to the spacing of
    floating-point times, so there is no time-step bias.

    Args:
        system: a finite-dimensional system.
        duration: the length of the record, which starts at time 0.
        key: a JAX random key, or an integer seed.

    Returns:
        `.times`, `.channels` and `.weights` of the jumps whose weight is not zero.

    >>> clicks = fcs.sample_clicks(fcs.models.driven_atom(1.0, 4.0), 3000, jax.random.key(0))
    >>> round(len(clicks.times) / 3000, 1)
    0.7
    """
    check_system(system, "sample_clicks", FiniteSystem)
    if is_traced(system, duration, key):
        raise InputError("sample_clicks cannot be traced, since the number of clicks is not fixed.")
    if np.ndim(duration) or not (duration := float(as_finite(duration, "duration"))) > 0:
        raise InputError(f"duration must be a positive number, got {duration}.")
    first, key = jax.random.split(
        jax.random.key(int(key)) if isinstance(key, numbers.Integral) else key
    )
    process, state, channels, weights, rate = _unravel(system, first)
    require_memory(48 * rate * duration, "a record of this duration", "Shorten it.", on_host=True)
    steps, ladder = _ladder(process.drift, duration)
    time, times, chosen = np.zeros((), real_dtype()), [], []
    while time < duration:
        key, subkey = jax.random.split(key)
        time, state, count, *record = _advance(
            process, steps, ladder, duration, time, state, subkey
        )
        at, which = (np.asarray(x)[: int(count)] for x in record)
        counted = (weights[which] != 0) & (at < duration)
        times.append(at[counted])
        chosen.append(which[counted])
    which = np.concatenate(chosen)
    return Clicks(np.concatenate(times), channels[which], weights[which])


def _unravel(
    system: Any, key: jax.Array
) -> tuple[_Unravelling, Any, np.ndarray, np.ndarray, float]:
    """The process, its first state, each jump's channel and weight, and the mean rate of jumps."""
    density, weights = np.asarray(steady_state(system)), np.asarray(system.weights)
    if isinstance(system, Lindblad):

        def on_real_vectors(x: np.ndarray) -> np.ndarray:
            return np.block([[x.real, -x.imag], [x.imag, x.real]])

        populations, kets = np.linalg.eigh(density)
        ket = kets[:, jax.random.choice(key, len(kets), p=populations.clip(0))]
        real, imaginary = no_jump_part(system._parts())
        imaginary = imaginary + np.diag(_idle_energies(real + 1j * imaginary, system.jumps))
        jumps = on_real_vectors(np.sqrt(system.rates)[:, None, None] * system.jumps)
        process = _Unravelling(on_real_vectors(real + 1j * imaginary), jumps, None)
        rate = -2 * np.trace((real + 1j * imaginary) @ density).real
        if epsilon() * abs(imaginary).max() > _LARGEST_BIAS * rate > 0:
            warn(
                "the record may be biased: the Hamiltonian is so much faster than the jumps that "
                "its round-off acts as a rate. Use a rotating frame."
            )
        return process, np.concatenate([ket.real, ket.imag]), np.arange(len(weights)), weights, rate
    require_dense_memory(system, None, copies=10)
    generator, state = (
        system._generator(),
        system._to_vector(np.diag(density) if density.ndim == 1 else density),
    )
    counted = generator.counted(np.ones_like(weights) if weights.ndim == 1 else weights != 0)
    process = _Unravelling(generator.matrix - counted, generator.jumps, generator.trace)
    channels = np.arange(len(weights))
    if isinstance(system, RateMatrix):
        # One entry more, which never fires, so that the list is not empty.
        entries = np.nonzero(
            (system.rates * weights != 0) | (np.indices(weights.shape).sum(0) == 0)
        )
        channels, targets, sources = entries
        process = process._replace(jumps=system.rates[entries], sources=sources, targets=targets)
        weights = weights[entries]
    return process, state, channels, weights, float(generator.trace @ counted @ state)


def _idle_energies(drift: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """For each basis state, an energy that only turns the phase of the whole ket.

    If jumps take each set of coupled states into one such set, the ket never straddles two.
    """
    energies = -drift.imag.diagonal()
    count, block = connected_components(drift != 0, directed=False)
    members = 1.0 * (block == np.arange(count)[:, None])
    targets = members @ abs(jumps) @ members.T > 0
    if targets.sum(1).max() > 1 or targets.sum(2).max() > 1:
        return np.full(len(drift), common_offset(energies))
    return energies[members.argmax(1)][block]


@jax.jit
def _ladder(drift: jax.Array, duration: float) -> tuple[jax.Array, jax.Array]:
    """Halving times from the whole duration down, and e^(drift · time) − 1 for each."""
    bits = np.finfo(real_dtype()).nmant
    steps = duration * 0.5 ** np.arange(bits + 24, dtype=real_dtype())
    small = drift * steps[-1]

    def double(change: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        return 2 * change + change @ change, change

    ladder = jax.lax.scan(double, small + small @ small / 2, length=len(steps), reverse=True)[1]
    return steps[:bits], ladder[:bits]


@jax.jit
def _advance(
    process: _Unravelling, steps: Any, ladder: Any, duration: Any, time: Any, state: Any, key: Any
) -> tuple[jax.Array, ...]:
    uniforms = jax.random.uniform(key, (_JUMPS_PER_CALL, 2))

    def next_jump(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        time, state, count, times, chosen = carry

        def descend(
            level: Any, reached: tuple[jax.Array, jax.Array]
        ) -> tuple[jax.Array, jax.Array]:
            waited, x = reached
            later = x + (ladder[level] * x).sum(1)
            survives = process.weight(later) > uniforms[count, 0]
            return waited + survives * steps[level], jnp.where(survives, later, x)

        waited, state = jax.lax.fori_loop(0, len(steps), descend, (steps[-1] / 2, state))
        state, which = process.jump(state, uniforms[count, 1])
        time += waited
        return time, state, count + 1, times.at[count].set(time), chosen.at[count].set(which)

    start: Any = time, state, 0, jnp.zeros(_JUMPS_PER_CALL), jnp.zeros(_JUMPS_PER_CALL, int)
    return jax.lax.while_loop(
        lambda c: (c[0] < duration) & (c[2] < _JUMPS_PER_CALL), next_jump, start
    )

"""Dynamical phases: the extremal stationary states and their statistics."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfcs.limits import check_order
from jaxfcs.numerics.settings import full_precision
from jaxfcs.precision import by_precision
from jaxfcs.solvers.choice import require_dense_memory
from jaxfcs.solvers.kernel import Kernel, kernel_of
from jaxfcs.statistics.cumulants import cumulants
from jaxfcs.statistics.mixtures import prepare_start, projected_cumulants
from jaxfcs.statistics.states import steady_state
from jaxfcs.status import InputError, Status, UndefinedError, warn
from jaxfcs.systems.base import FiniteSystem, System, check_system
from jaxfcs.tracing import is_traced


@dataclasses.dataclass(frozen=True)
class Phases:
    """The dynamical phases of a system, by rising κ₁, then κ₂, and so on.

    Attributes:
        states: the extremal stationary states, `(phases, d, d)`.
        cumulants: `(phases, order)`.
        error: the estimated absolute error of each cumulant.
        probabilities: of ending in each phase; None without an initial state.
        transition_order: the lowest order at which two phases differ; None if none does.
        kappa_plus: (−1)^n θ^(n)(s) as s → 0⁺, from the least active phase.
        kappa_minus: the same as s → 0⁻, from the most active one.
    """

    states: jax.Array
    cumulants: jax.Array
    error: jax.Array
    probabilities: jax.Array | None
    transition_order: int | None
    kappa_plus: jax.Array
    kappa_minus: jax.Array


@full_precision
def phases(system: System, order: int, *, initial_state: Any = None) -> Phases:
    """Every extremal stationary state of a finite system, with its cumulants.

    A decoherence-free subspace has a continuum of them, all with the same statistics. An
    orthogonal family stands for it: the one that the initial state leads to, if one is given.

    >>> found = fcs.phases(fcs.models.global_damping(1.0), 2, initial_state=[0.6, 0.8, 0, 0])
    >>> print(found.transition_order, found.probabilities, found.cumulants[:, 0].round(4) + 0)
    1 [0.32 0.32 0.36] [0.     0.     0.4444]
    """
    check_system(system, "phases", FiniteSystem)
    assert isinstance(system, FiniteSystem)
    order, start = check_order(order), prepare_start(system, initial_state)
    if is_traced(system, start):
        raise InputError(
            "system is traced, but the number of phases is not a fixed shape. Under jit, vmap or "
            "grad, use cumulants(..., initial_state=)."
        )
    # The solvers resolve far slower modes than the singular values of the kernel do.
    with contextlib.suppress(UndefinedError):
        return _only_phase(system, order, start)
    require_dense_memory(system, None, copies=2)
    kernel = _kernel(system)
    if np.trace(kernel.projector) < 1.5:
        return _only_phase(system, order, start)
    vectors, absorptions = zip(*_extremal(system, kernel, start), strict=True)
    found = _cumulants_of_each(system, kernel, np.stack(vectors), order)
    if np.any(found.status != Status.OK):
        warn("the phases may be inaccurate: the system has modes too slow to tell from stationary.")
    probabilities = None if start is None else [np.trace(q @ start).real for q in absorptions]
    return _ranked(system._to_state(jnp.stack(vectors)), found, probabilities)


def _only_phase(system: FiniteSystem, order: int, start: Any) -> Phases:
    state, found = steady_state(system), cumulants(system, order, full_output=True)
    stacked = jax.tree.map(lambda x: x[None], found)
    return _ranked(state[None], stacked, None if start is None else [1.0])


@jax.jit
def _kernel(system: FiniteSystem) -> Kernel:
    return kernel_of(system._generator())


@functools.partial(jax.jit, static_argnums=3)
def _cumulants_of_each(system: FiniteSystem, kernel: Kernel, vectors: Any, order: int) -> Any:
    generator = system._generator()
    return jax.vmap(lambda x: projected_cumulants(generator, kernel, x, order, "recursion"))(
        vectors
    )


def _extremal(system: FiniteSystem, kernel: Kernel, start: Any) -> Iterator[tuple[Any, Any]]:
    """Each phase as unknowns, with the observable whose mean is the probability of ending in it.

    The top eigenspace of a conserved quantity is a subspace that nothing leaves. Narrowing it by
    a generic conserved quantity leaves room for exactly one stationary state.
    """
    projector, size = np.asarray(kernel.projector), system.dimension
    metric = np.where(system._populations, 1, 2)
    tolerance = max(by_precision(1e-8, 1e-4), 100 * float(kernel.rounding))

    def as_matrix(vector: np.ndarray) -> np.ndarray:
        state = np.asarray(system._to_state(vector))
        return np.diag(state) if state.ndim == 1 else state

    def conserved(observable: np.ndarray) -> np.ndarray:
        return as_matrix((metric * np.asarray(system._to_vector(observable))) @ projector / metric)

    random = np.random.default_rng(0).normal(size=(2, size, size))
    generic = random[0] + 1j * random[1]
    # Earlier entries break the ties of a decoherence-free subspace in the most natural way.
    preferences = [np.diag(np.linspace(1, 0, size) ** 1.1), (generic + generic.conj().T) / size]
    if start is not None:
        preferences.insert(0, as_matrix(projector @ np.asarray(system._to_vector(start))))
    quantities, remaining = list(map(conserved, preferences)), conserved(np.eye(size))
    for _ in range(size):
        if np.linalg.eigvalsh(remaining)[-1] < 0.5:
            return
        span = np.eye(size)
        for quantity in (remaining, *quantities):
            values, vectors = np.linalg.eigh(span.conj().T @ quantity @ span)
            span = span @ vectors[:, values >= values[-1] - tolerance]
        absorption = conserved(span @ span.conj().T)
        remaining = remaining - absorption
        surest = span @ np.linalg.eigh(span.conj().T @ absorption @ span)[1][:, -1]
        yield projector @ np.asarray(system._to_vector(np.outer(surest, surest.conj()))), absorption


def _ranked(states: jax.Array, found: Any, probabilities: list[float] | None) -> Phases:
    kappa, error = np.asarray(found.cumulants), np.asarray(found.error)
    tolerance = 20 * error.max(0)

    def by(signs: np.ndarray) -> Callable[[int], Any]:
        def compare(a: int, b: int) -> float:
            gaps = signs * (kappa[a] - kappa[b])
            return next(iter(gaps[abs(gaps) > tolerance]), 0)

        return functools.cmp_to_key(compare)  # type: ignore[arg-type]

    alternating = (-1) ** np.arange(1, kappa.shape[1] + 1)
    rank = np.array(sorted(range(len(kappa)), key=by(abs(alternating))))
    differing = np.flatnonzero(np.ptp(kappa, axis=0) > tolerance)
    return Phases(
        states[rank],
        jnp.asarray(kappa[rank]),
        jnp.asarray(error[rank]),
        None if probabilities is None else jnp.clip(jnp.array(probabilities)[rank], 0, 1),
        int(differing[0]) + 1 if len(differing) else None,
        jnp.asarray(kappa[max(rank, key=by(alternating))]),
        jnp.asarray(kappa[rank[-1]]),
    )

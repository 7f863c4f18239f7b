"""The tilted generator and the large-deviation function θ(s)."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfcs.limits import require_memory
from jaxfcs.numerics.settings import full_precision
from jaxfcs.solvers.choice import choices, require_dense_memory, size_of
from jaxfcs.statistics.branch import Branch, differentiable_theta
from jaxfcs.statistics.eigenpair import find_eigenpair
from jaxfcs.statistics.shift_invert import large_theta
from jaxfcs.status import Status, first_failure, has_value, raise_if_undefined, record, warn
from jaxfcs.systems.base import FiniteSystem, System, check_system
from jaxfcs.systems.convert import as_finite
from jaxfcs.tracing import detach, peek

_LARGEST_SQUARED = 1024


class ScgfResult(NamedTuple):
    """θ(s), its estimated absolute error and its `Status`, each shaped like s."""

    theta: jax.Array
    error: jax.Array
    status: jax.Array


@full_precision
def tilted_generator(system: System, s: Any) -> jax.Array:
    """The matrix of W_s = W + Σ γ_k (e^(−s w_k) − 1) L_k • L_k†, on column-stacked ρ.

    It has shape `(d², d²)`, or `(n, n)` for a `RateMatrix`, after the axes of s.

    >>> fcs.tilted_generator(fcs.Lindblad(sigmax(), [sigmam()]), 0.3).shape
    (4, 4)
    """
    check_system(system, "tilted_generator", FiniteSystem)
    assert isinstance(system, FiniteSystem)
    s = as_finite(s, "s")
    side = system.dimension ** (1 if system._populations.all() else 2)
    require_memory(48.0 * side**2 * s.size, "the tilted generator", "scgf does without it.")
    return jnp.vectorize(system._tilted, signature="()->(n,n)")(s)


@full_precision
def scgf(system: System, s: Any, *, solver: str = "auto", full_output: bool = False) -> Any:
    """θ(s) = lim ln⟨e^(−sK)⟩ / t: the eigenvalue of W_s with the largest real part.

    Nested `jax.grad` in s gives (−1)^n κ_n at s = 0, and NaN at a kink.

    Args:
        system: what evolves and what is counted.
        s: a real scalar or array.
        solver: as for `cumulants`, by name.
        full_output: return `.theta`, `.error` and `.status`, and raise for no value of s.

    >>> atom = fcs.Lindblad(sigmax(), [sigmam()], rates=[4])
    >>> print(fcs.scgf(atom, -3 * np.log(2)).round(10))
    2.0
    """
    check_system(system, "scgf")
    result = theta_of(system, as_finite(s, "s"), solver)
    status = peek(result.status)
    if status is None:
        record(result.status)
    if status is not None and not full_output:
        raise_if_undefined(int(status.max(initial=0)))
    if status is not None and np.any(status == Status.INACCURATE):
        warn("θ(s) may be inaccurate at some s; full_output=True gives the estimated errors.")
    return result if full_output else result.theta


@functools.singledispatch
def theta_of(system: Any, s: jax.Array, solver: str) -> ScgfResult:
    raise NotImplementedError


@theta_of.register
def _(system: FiniteSystem, s: jax.Array, solver: str) -> ScgfResult:
    ways = choices(system, solver)
    iterative = [
        way
        for way in ways
        if way.solver == "sparse" or (way.solver, way.careful) == ("krylov", False)
    ]
    dense = next((way for way in ways if way.solver == "dense"), None)
    if dense is not None and (
        not iterative or size_of(system, dense.structure) <= _LARGEST_SQUARED
    ):
        require_dense_memory(system, dense.structure, copies=2)
        return over_s(find_eigenpair, system, s, dense.structure, size_of(system, dense.structure))

    def at(s: jax.Array) -> ScgfResult:
        for way in iterative:
            theta, error, status = large_theta(system, s, way)  # type: ignore[arg-type]
            if peek(status) != Status.NOT_CONVERGED:
                break
        return masked(theta, error, status)

    if peek((system, s)) is None:
        flat = jax.lax.map(at, s.ravel())
    else:
        flat = jax.tree.map(lambda *values: jnp.stack(values), *map(at, s.ravel()))
    return jax.tree.map(lambda x: x.reshape(s.shape), flat)


def over_s(
    find: Callable[..., Branch], system: System, s: jax.Array, setting: Any, size: int
) -> ScgfResult:
    """θ at each s, from `find(system, s, setting)`, which works on matrices of this `size`."""
    system, valid = _sanitised(system)
    valid &= jnp.isfinite(s)
    s = jnp.where(jnp.isfinite(s), s, 0)
    if s.ndim == 0:
        return _finish(_find(find, *detach((system, s)), setting), system, s, valid)
    flat = _many(find, system, s.ravel(), valid.ravel(), setting, max(1, 2**18 // size**2))
    return jax.tree.map(lambda x: x.reshape(s.shape), flat)


@jax.jit
def _sanitised(system: System) -> tuple[System, jax.Array]:
    return system._sanitised(), system._is_valid()


@functools.partial(jax.jit, static_argnums=(0, 3))
def _find(find: Callable[..., Branch], system: System, s: jax.Array, setting: Any) -> Branch:
    return find(system, s, setting)


@functools.partial(jax.jit, static_argnums=(0, 4, 5))
def _many(find: Any, system: System, s: Any, valid: Any, setting: Any, batch: int) -> ScgfResult:
    def one(point: tuple[jax.Array, jax.Array]) -> ScgfResult:
        return _finish(find(*detach((system, point[0])), setting), system, *point)

    if len(s) <= batch:
        return jax.vmap(one)((s, valid))
    return jax.lax.map(one, (s, valid), batch_size=batch if batch > 1 else None)


def _finish(branch: Branch, system: System, s: jax.Array, valid: jax.Array) -> ScgfResult:
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (branch.status != Status.OK, branch.status),
        (branch.inaccurate, Status.INACCURATE),
    )
    return masked(differentiable_theta(_finite(branch), system, s), branch.error, status)


def masked(theta: jax.Array, error: jax.Array, status: jax.Array) -> ScgfResult:
    defined = has_value(status)
    # Round-off has no sign to show.
    theta -= detach(jnp.where((status == Status.OK) & (abs(theta) <= error), theta, 0))
    return ScgfResult(
        jnp.where(defined, theta, jnp.nan), jnp.where(defined, error, jnp.nan), status
    )


@jax.jit
def _finite(branch: Branch) -> Branch:
    """A failed search with its NaN removed, so that none reaches a neighbour's gradient."""
    return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, jnp.ones_like(x)), branch)

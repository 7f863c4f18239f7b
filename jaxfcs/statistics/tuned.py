"""The tuned path: quicker ways through the recursion and its error bound, for batches."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfcs.numerics.settings import full_precision
from jaxfcs.solvers.choice import SMALL, Choice, size_of
from jaxfcs.solvers.factored import singular_defect
from jaxfcs.solvers.factorise import dense_action
from jaxfcs.solvers.fusion import run_fused
from jaxfcs.solvers.fusion_check import can_fuse
from jaxfcs.solvers.scalar import Tape
from jaxfcs.solvers.structure import Structure
from jaxfcs.solvers.unrefined import Unrefined
from jaxfcs.solvers.unrolled import Unrolled
from jaxfcs.statistics.error import error_bounds
from jaxfcs.statistics.recursion import recursion
from jaxfcs.statistics.verdict import Estimate, assess, conclude, input_checks, judge
from jaxfcs.status import Status
from jaxfcs.systems.base import FiniteSystem
from jaxfcs.systems.generator import Action, Generator
from jaxfcs.tracing import batch_maximum, is_traced, with_derivatives_of

_HIGHEST_ORDER = 8
_LONGEST_TAPE = 25_000
_LONG_BATCH = 500
_LONG_BATCH_ENTRIES = 50_000
_LARGEST_UNROLLED_WITHOUT_PLAN = 9
_LARGEST_HALVED = 100

General = Callable[[FiniteSystem], Estimate]


def _is_tuned(order: int, method: str) -> bool:
    return method == "recursion" and order <= _HIGHEST_ORDER


def is_unrolled(choice: Choice, order: int, method: str) -> bool:
    return choice.solver == "unrolled" and _is_tuned(order, method)


def may_hurry(choice: Choice, order: int, method: str) -> bool:
    """Whether a long batch may try a quicker way first."""
    plain = choice.solver == "dense" and not (choice.careful or choice.thorough)
    return plain and _is_tuned(order, method)


def with_plan(system: FiniteSystem, order: int, choice: Choice, general: General) -> Estimate:
    """Concrete arrays stay constants of the unrolled program; derivatives go by `general`."""
    varying, constant = eqx.partition(system, is_traced)

    def value(varying: Any) -> Estimate:
        assert choice.structure is not None
        whole = eqx.combine(varying, constant)
        return _unrolled(whole, order, choice.structure, choice.gauge) or general(whole)

    return with_derivatives_of(lambda part: general(eqx.combine(part, constant)), value)(varying)


def in_long_batches(system: FiniteSystem, order: int, choice: Choice, general: General) -> Estimate:
    """`general`, unless a `vmap` around it turns out long enough to try a quicker way first."""
    varying, constant = eqx.partition(system, is_traced)

    def smooth(varying: Any) -> Estimate:
        return general(eqx.combine(varying, constant))

    def quick(varying: Any) -> Estimate:
        whole = eqx.combine(varying, constant)
        small = len(whole._populations) <= _LARGEST_UNROLLED_WITHOUT_PLAN
        if choice.structure is None and small and can_fuse():
            first = int(np.argmax(whole._populations))
            if result := _unrolled(whole, order, Structure([whole], reduce=False), first):
                return result
        return _unrefined(whole, order, choice)

    @full_precision
    def batched(size: int, is_batched: Any, varying: Any) -> tuple[Estimate, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        thorough = jax.vmap(smooth, axes)
        unknowns = size_of(system, choice.structure)
        if (size < _LONG_BATCH and size * unknowns**2 < _LONG_BATCH_ENTRIES) or unknowns > SMALL:
            result = thorough(varying)
        else:
            first = jax.vmap(quick, axes)(varying)
            poor = (
                batch_maximum(
                    (~first.is_settled() & (first.status != Status.STRUCTURE_BROKEN)).sum()
                )
                > 0
            )
            result = jax.lax.cond(poor, thorough, lambda _: first, varying)
        return result, jax.tree.map(lambda _: True, result)

    value = jax.custom_batching.custom_vmap(smooth)
    value.def_vmap(batched)
    return with_derivatives_of(smooth, lambda part: value(part))(varying)


def _unrefined(system: FiniteSystem, order: int, choice: Choice) -> Estimate:
    def solve(action: Action, matrix: jax.Array) -> Estimate:
        factored = Unrefined(action, matrix)
        return conclude(
            assess(factored, recursion(factored, order), abs(system.weights).max()),
            *checks,
            (~(factored.defect <= singular_defect()), Status.NOT_UNIQUE),
        )

    def whole() -> Estimate:
        return solve(dense_action(system, choice.structure), generator.matrix)

    def half() -> Estimate:
        part = _restricted(generator, connected, len(connected) // 2)
        return solve(part, part.matrix)

    checks, generator = input_checks(system, choice.structure), system._generator(choice.unknowns)
    if (
        choice.structure is not None
        or generator.weights.ndim > 1
        or len(generator.trace) > _LARGEST_HALVED
    ):
        return whole()
    # With no plan, the batch itself shows whether a symmetry cuts off half of the unknowns.
    connected = _connected(generator)
    return jax.lax.cond(connected.sum() <= len(connected) // 2, half, whole)


def _connected(generator: Generator) -> jax.Array:
    """The unknowns that are linked to the trace at any point of the batch."""
    links = batch_maximum(generator.magnitude) + batch_maximum(abs(generator.jumps)).sum(0) != 0
    links |= links.T
    seeds = batch_maximum(jnp.asarray(generator.trace)) > 0
    return jax.lax.fori_loop(0, len(links), lambda _, found: found | (links & found).any(1), seeds)


def _restricted(generator: Generator, connected: jax.Array, size: int) -> Generator:
    """On `size` unknowns, of which any that are not connected only decay."""
    kept = jnp.argsort(~connected, stable=True)[:size]
    inside, flat = (
        connected[kept, None] & connected[kept],
        (kept[:, None] * len(connected) + kept).ravel(),
    )

    def cut(x: Any) -> jax.Array:
        entries = jnp.asarray(x).reshape(*x.shape[:-2], -1)[..., flat]
        return jnp.where(inside, entries.reshape(*x.shape[:-2], size, size), 0)

    matrix = cut(generator.matrix)
    idle = jnp.diag(~connected[kept]) * abs(matrix.diagonal()).max()
    trace = jnp.asarray(generator.trace)[kept]
    return generator._replace(
        matrix=matrix - idle,
        magnitude=cut(generator.magnitude) + idle,
        jumps=cut(generator.jumps),
        trace=trace,
    )


@np.errstate(all="ignore")  # a generator that is singular as it stands folds into NaN
def _unrolled(
    system: FiniteSystem, order: int, structure: Structure, gauge: int
) -> Estimate | None:
    """None if the program would take too long to compile."""
    parts = system._parts()
    slots = [
        (name, tuple(index))
        for name, mask in structure.pattern.items()
        if not isinstance(parts[name], np.ndarray)
        for index in np.argwhere(mask).tolist()
    ]

    tape = Tape()
    scalars = {
        name: (part if isinstance(part, np.ndarray) else np.zeros(part.shape)).astype(object)
        for name, part in parts.items()
    }
    for name, index in slots:
        scalars[name][index] = tape.input()
    factored = Unrolled(system._assemble(scalars, structure.unknowns), gauge)
    expansion = recursion(factored, order)
    total = sum(abs(scalars[name][index]) for name, index in slots)
    shortfall = sum(abs(margin) - margin for margin in system._margins(scalars))
    results = expansion.theta, error_bounds(factored, expansion), factored.defect, total, shortfall
    if len(tape.entries) > _LONGEST_TAPE:
        return None

    outputs, layout = jax.tree.flatten(results)
    values, ran = run_fused(tape, [parts[name][index] for name, index in slots], outputs)
    theta, bounds, defect, total, shortfall = jax.tree.unflatten(layout, values)
    return conclude(
        judge(theta, bounds, abs(system.weights).max()),
        (ran & ~(jnp.isfinite(total) & (shortfall == 0)), Status.INVALID_INPUT),
        (~(ran & structure.holds(parts)), Status.STRUCTURE_BROKEN),
        (~(defect <= singular_defect()), Status.NOT_UNIQUE),
    )

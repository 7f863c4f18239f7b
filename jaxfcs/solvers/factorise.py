"""From a system and a choice of solver to a factored generator."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from jaxfcs.limits import host_memory, release_freed_memory, require_memory
from jaxfcs.solvers.choice import Choice, size_of
from jaxfcs.solvers.compensated import compensated
from jaxfcs.solvers.dense import dense_inverse
from jaxfcs.solvers.fronts import Fronts
from jaxfcs.solvers.krylov import KrylovInverse, NoJumpModes
from jaxfcs.solvers.matrix_free import MatrixFree
from jaxfcs.solvers.refinement import Inverse, Refined
from jaxfcs.solvers.sparse import SparseInverse
from jaxfcs.solvers.state_reduction import ReducedInverse, ReducedRates
from jaxfcs.solvers.structure import Structure
from jaxfcs.systems.base import FiniteSystem
from jaxfcs.systems.generator import Action
from jaxfcs.systems.lindblad import Lindblad
from jaxfcs.tracing import detach, is_traced

_OPERATOR_WORK = 11
_matrix_free = eqx.filter_jit(MatrixFree.of)


def factor(system: Any, choice: Choice) -> Any:
    fixed, structure, unknowns = detach(system), choice.structure, choice.unknowns
    if choice.reduces and system.weights.ndim > 1:
        return ReducedRates.of(system._generator())
    if choice.solver == "dense":
        residuals = compensated(fixed, unknowns) if choice.careful else None
        if choice.reduces:
            populations = system._populations[slice(None) if unknowns is None else unknowns]
            reduced = ReducedInverse.of(fixed._generator(unknowns).matrix, populations)
            return Refined.of(dense_action(system, structure), reduced, residuals)
        return Refined.of(
            dense_action(system, structure), dense_inverse(fixed, structure), residuals
        )
    action = operator_action(fixed, choice)
    inverse: Inverse
    if choice.solver == "sparse":
        inverse = SparseInverse.of(fixed._parts(), _fronts(structure))
    else:
        inverse = KrylovInverse(action, NoJumpModes.of(fixed._parts()))
    layouts = None if structure is None else structure.layouts
    residuals = (
        _matrix_free(fixed._parts(), unknowns, layouts, exact=True) if choice.careful else None
    )
    varying = operator_action(system, choice, differentiable=True) if is_traced(system) else action
    return Refined.of(varying, inverse, residuals, action)


@functools.partial(jax.jit, static_argnums=1)
def dense_action(system: FiniteSystem, structure: Structure | None) -> Action:
    unknowns, size = None if structure is None else structure.unknowns, size_of(system, structure)
    # A few products of d × d matrices, or one with the whole generator: whichever is less work.
    if isinstance(system, Lindblad) and size**2 > _OPERATOR_WORK * system.dimension**3:
        return MatrixFree.of(system._parts(), unknowns)
    return system._generator(unknowns)


def operator_action(system: Lindblad, choice: Choice, differentiable: bool = False) -> MatrixFree:
    """Skips structural zeros, unless derivatives are wanted along entries that only look like them."""
    structure = choice.structure
    skips = structure is not None and (structure.covers_changes or not differentiable)
    return _matrix_free(
        system._parts(), choice.unknowns, structure.layouts if structure and skips else None
    )


def shifted_inverses(system: Lindblad, s: jax.Array, choice: Choice) -> Callable[[Any], Inverse]:
    """The inverse of W_s − shift as a function of the shift."""
    if choice.solver == "sparse":
        return functools.partial(SparseInverse.of, system._parts(), _fronts(choice.structure), s)
    tilted = operator_action(system, choice).tilted(s)
    return functools.partial(KrylovInverse, tilted, NoJumpModes.of(system._parts()))


def _fronts(structure: Any) -> Fronts:
    require_memory(structure.fronts.memory, "system, for the sparse solver,", "Use fewer states.")
    if structure.fronts.memory > host_memory() / 8:
        release_freed_memory()
    return structure.fronts

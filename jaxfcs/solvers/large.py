"""Ranks the solvers of a large Lindblad system by estimated cost, within the memory there is."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from jaxfcs.limits import device_memory, require_memory
from jaxfcs.solvers.choice import (
    Choice,
    check_solver_name,
    choices,
    dense_choices,
    is_small,
    structure_of,
)
from jaxfcs.solvers.dense import dense_memory
from jaxfcs.solvers.krylov import RESTART, krylov_memory
from jaxfcs.solvers.structure import Structure
from jaxfcs.status import InputError
from jaxfcs.systems.lindblad import Lindblad

_COSTLIEST_FALLBACK = 1e13
_LARGEST_SEARCHED_FOR_BLOCKS = 256


class _Cost(NamedTuple):
    flops: float  # with an allowance for overheads and for compiling
    memory: float
    solver: str


@choices.register
def _(system: Lindblad, solver: Any, structure: Any = None, reduce: bool = True) -> list[Choice]:
    check_solver_name(solver, ("dense", "sparse", "krylov"), system)
    if solver == "dense" or (solver == "auto" and is_small(system)):
        return dense_choices(system, "dense", structure, reduce)
    structure = structure or structure_of(system, reduce=reduce)
    if solver == "sparse" and structure is None:
        raise InputError(
            "solver='sparse' needs the pattern of zeros, which jit and vmap hide. Pass "
            "solver=plan(model, example, solver='sparse') instead."
        )
    costs = sorted(c for c in _costs(system, structure) if solver in ("auto", c.solver))
    fitting = [cost for cost in costs if cost.memory <= device_memory()]
    if not fitting:
        least = min(costs, key=lambda cost: cost.memory)
        require_memory(least.memory, f"system, for the {least.solver} solver,", "Use fewer states.")
    ways = []
    for cost in fitting[:1] + [c for c in fitting[1:] if c.flops <= _COSTLIEST_FALLBACK]:
        # Static pivots need refinement anyway, and beside the factorisation compensating is cheap.
        levels = [True] if cost.solver == "sparse" else [False, True]
        ways += [Choice(cost.solver, structure, careful) for careful in levels]
        if cost.solver == "dense":
            ways.append(Choice("dense", structure, careful=True, reduces=True))
    return ways


def _costs(system: Lindblad, structure: Structure | None) -> list[_Cost]:
    d, channels = system.dimension, len(system.weights)
    size = structure.size if structure is not None and d <= _LARGEST_SEARCHED_FOR_BLOCKS else d**2
    # Where no failure can be seen and mended, the solver that cannot stall is worth more.
    risk = 3 if structure is not None else 10
    costs = [
        _Cost(0.7 * size**3 + 500 * channels * size**2, dense_memory(size, channels), "dense"),
        _Cost(
            risk * (1e9 + 200.0 * d**2 * (24 * d + 200 * channels)),
            krylov_memory(d, channels),
            "krylov",
        ),
    ]
    if structure is not None:
        separator = float(_widest_level(structure) * d)
        memory = 8 * (20 * separator**2 + 400.0 * d**2) if structure.can_list_couplings else np.inf
        flops = 3e9 + 30 * separator**3 + 1e5 * d**2
        # Where only a few states decay, GMRES ends within one cycle and fronts may be singular.
        if _damped_states(structure) ** 2 < RESTART:
            flops = max(flops, 2 * costs[-1].flops)
        costs.append(_Cost(flops, memory, "sparse"))
    return costs


def _damped_states(structure: Structure) -> int:
    return int((structure.pattern["l_real"] | structure.pattern["l_imag"]).any((0, 1)).sum())


def _widest_level(structure: Structure) -> int:
    """How many basis states it takes to cut the others in two: few, on a ladder."""
    pattern = structure.pattern
    links = pattern["h_real"] | pattern["h_imag"] | (pattern["l_real"] | pattern["l_imag"]).any(0)
    graph = scipy.sparse.csr_array(links | links.T)
    component = connected_components(graph, directed=False)[1]
    start = np.argmax(component == np.bincount(component).argmax())
    for _ in range(2):
        distance = np.nan_to_num(dijkstra(graph, indices=start, unweighted=True), posinf=-1)
        start = distance.argmax()
    return int(np.bincount(distance[distance >= 0].astype(int)).max())

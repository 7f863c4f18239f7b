"""When the multifrontal factorisation pays, and how it is set up."""

import functools
import math
from collections.abc import Callable
from typing import ClassVar

import jax
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from jaxfcs.arrays import on_host
from jaxfcs.generators.operators import OperatorEquation
from jaxfcs.generators.structure import Structure
from jaxfcs.numerics.dispatch import to_host
from jaxfcs.numerics.limits import host_memory, release_freed_memory, require_memory
from jaxfcs.numerics.tracing import detach
from jaxfcs.numerics.types import Scalar
from jaxfcs.solvers.base import Cost, Workload
from jaxfcs.solvers.multifrontal.factors import SparseInverse
from jaxfcs.solvers.multifrontal.fronts import Fronts, analyse
from jaxfcs.solvers.operator_solver import OperatorSolver
from jaxfcs.solvers.refinement import Inverse, Refined

# Where no more states than this decay, fronts may be singular and an iteration is quick.
_FEW_DAMPED_STATES = 7


class Multifrontal(OperatorSolver):
    name: ClassVar[str] = "sparse"
    runs_on_host: ClassVar[bool] = True
    requirement: ClassVar[str] = (
        "needs the pattern of zeros, which jit and vmap hide. Pass "
        "solver=plan(model, example, solver='sparse') instead."
    )

    def cost(self, equation: OperatorEquation, workload: Workload) -> Cost | None:
        if self.structure is None:
            return None
        d = equation.dimension
        separator = float(self.structure.analysed(_widest_level) * d)
        flops = 3e9 + 30 * separator**3 + 1e5 * d**2
        if self.structure.pattern.has_jump().any((0, 1)).sum() <= _FEW_DAMPED_STATES:
            flops = max(flops, 1e10 + 3e4 * d**2 * (d + 10 * equation.channels))
        if not self.structure.can_list_couplings:
            return Cost(flops, math.inf)
        return Cost(flops, 8 * (20 * separator**2 + 400.0 * d**2))

    def factor(self, equation: OperatorEquation) -> Refined:
        fixed = detach(equation)
        # Static pivots need refinement anyway, and beside the factorisation compensating is cheap.
        inverse = SparseInverse.of(fixed, self.fronts())
        return self.refine(equation, self.generator(fixed), inverse, compensated=True)

    def shifted_inverses(
        self, equation: OperatorEquation, s: Scalar
    ) -> Callable[[Scalar], Inverse]:
        return functools.partial(SparseInverse.of, equation, self.fronts(), s)

    def fronts(self) -> Fronts:
        assert self.structure is not None
        fronts = self.structure.analysed(_fronts)
        require_memory(fronts.memory, "system, for the sparse solver,", "Use fewer states.")
        if fronts.memory > host_memory() / 8:
            release_freed_memory()
        return to_host(fronts) if on_host() else fronts


def _fronts(structure: Structure) -> Fronts:
    fronts = analyse(structure.couplings, structure.unknowns, structure.pattern.dimension)
    with jax.ensure_compile_time_eval():
        return jax.device_put(fronts)


def _widest_level(structure: Structure) -> int:
    """How many basis states it takes to cut the others in two: few, on a ladder."""
    links = structure.pattern.has_energy() | structure.pattern.has_jump().any(0)
    graph = scipy.sparse.csr_array(links | links.T)
    _, component = connected_components(graph, directed=False)
    start = np.argmax(component == np.bincount(component).argmax())
    for _ in range(2):
        distance = np.nan_to_num(dijkstra(graph, indices=start, unweighted=True), posinf=-1)
        start = distance.argmax()
    return int(np.bincount(distance[distance >= 0].astype(int)).max())

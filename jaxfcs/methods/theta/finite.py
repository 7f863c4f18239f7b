"""θ(s) of a finite equation, by whichever search its solvers allow."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfcs.arrays import require_jax
from jaxfcs.generators.equation import MasterEquation
from jaxfcs.methods.escalation import escalate
from jaxfcs.methods.theta.eigenpair import find_eigenpair
from jaxfcs.methods.theta.over_s import ScgfResult, over_s
from jaxfcs.methods.theta.shift_invert import theta_by_shifts
from jaxfcs.numerics.tracing import concrete_value
from jaxfcs.numerics.types import Scalar
from jaxfcs.solvers.base import Solver
from jaxfcs.solvers.dense import require_dense_memory
from jaxfcs.solvers.operator_solver import OperatorSolver

_LARGEST_SQUARED = 1024  # unknowns; beyond it, powers of a dense resolvent take minutes


def finite_theta(
    equation: MasterEquation, s: Float[Array, "*s"], solvers: Sequence[Solver]
) -> ScgfResult:
    refined = [solver.refined(equation) for solver in solvers]  # θ takes no compensated residuals
    iterative = [x for x in solvers if isinstance(x, OperatorSolver) and x not in refined]
    dense = next((x for x in solvers if not isinstance(x, OperatorSolver)), None)
    if dense is not None and (not iterative or dense.size(equation) <= _LARGEST_SQUARED):
        require_dense_memory(equation, dense.size(equation), copies=2)
        return over_s(find_eigenpair, equation, s, dense.structure, dense.size(equation))

    require_jax()

    def at(s: Scalar) -> ScgfResult:
        found, _ = escalate(lambda solver: theta_by_shifts(equation, s, solver), iterative)
        return ScgfResult.of(found.values, found.error[0], found.status)

    if concrete_value((equation, s)) is None:
        return jax.lax.map(at, s.ravel()).shaped_like(s)
    return jax.tree.map(lambda *values: jnp.stack(values), *map(at, s.ravel())).shaped_like(s)

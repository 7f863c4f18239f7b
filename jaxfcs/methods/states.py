"""One attempt at the steady state and its derivatives in s, as vectors of unknowns."""

from jaxfcs.arrays import xp
from jaxfcs.generators.equation import MasterEquation
from jaxfcs.methods.recursion import recursion
from jaxfcs.methods.verdict import Estimate, conclude
from jaxfcs.numerics import control
from jaxfcs.numerics.precision import epsilon
from jaxfcs.numerics.tracing import detach
from jaxfcs.solvers.base import Factored, Solver, probe_vector


def states_by(equation: MasterEquation, order: int, solver: Solver) -> Estimate:
    return (_compiled_attempt if solver.compiles_whole else _attempt)(equation, order, solver)


def _attempt(equation: MasterEquation, order: int, solver: Solver) -> Estimate:
    def method(factored: Factored) -> tuple:
        _, states, bounds = recursion(factored.generator, factored, order, last_state=True)
        # The error of one generic expectation value stands for that of the state.
        probe = xp.asarray(probe_vector(len(states[0])))
        sensitivity = abs(detach(factored).solve_transposed(probe))
        errors = xp.asarray(detach(bounds)) @ sensitivity + epsilon()
        sizes = 1 + abs(xp.asarray(detach(states))).sum(1)
        return states, errors, (errors / sizes).max()

    (states, errors, relative_error), status = solver.evaluate(method, equation)
    return conclude(states, errors, relative_error, status)


_compiled_attempt = control.jit(_attempt, static_argnums=(1, 2))

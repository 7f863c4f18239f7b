import numpy as np
import pytest
import reference as ref
import sympy
from numpy.testing import assert_allclose

import jaxfcs as fcs
from jaxfcs.operators import destroy, sigmap, sigmax, sigmaz, site

h, g, gamma, omega = sympy.symbols("h g gamma omega")
X, Z, UP = ([site(op, i, 2) for i in (0, 1)] for op in (sigmax(), sigmaz(), sigmap()))
FULL, BARE = 16 * h**2 + gamma**2 + 4, gamma**2 + 4


@pytest.mark.parametrize(
    ("sign", "current", "excess"),
    [
        (1, 2 * gamma / FULL, 32 * (4 * h**2 + 1) / FULL**2 + 2 * (gamma - 5) / FULL + 2 / BARE),
        (-1, 2 * gamma / BARE, 2 / FULL + 2 * (gamma - 5) / BARE + 32 / BARE**2),
    ],
)
def test_the_papers_spins(sign, current, excess):
    hamiltonian = X[0] @ X[1] + h * (Z[0] + sign * Z[1])
    first, second = fcs.symbolic.cumulants(hamiltonian, UP, 2, rates=[gamma, gamma], weights=[1, 0])
    assert sympy.cancel(first - current) == 0
    assert sympy.cancel(second / first + first - 1 - excess) == 0


def test_global_damping_needs_an_initial_state():
    arguments, p = (X[0] @ X[1], [UP[0] @ UP[1]], 2), sympy.Symbol("p")
    with pytest.raises(fcs.UndefinedError, match="initial_state"):
        fcs.symbolic.cumulants(*arguments, rates=[gamma])
    first, second = fcs.symbolic.cumulants(
        *arguments, rates=[gamma], initial_state=sympy.diag(p, 1 - p, 0, 0)
    )
    assert sympy.cancel(first - 4 * p * gamma / (gamma**2 + 8)) == 0 and second is sympy.nan
    second = fcs.symbolic.cumulants(*arguments, rates=[gamma], initial_state=[1, 0, 0, 0])[1]
    assert (
        sympy.cancel(second - 4 * gamma * (gamma**4 - 8 * gamma**2 + 64) / (gamma**2 + 8) ** 3) == 0
    )


def test_squeezed_pair():
    first, second = fcs.symbolic.gaussian_cumulants(
        omega * sympy.eye(2),
        np.eye(2, 4),
        2,
        squeezing=[[0, g], [g, 0]],
        rates=gamma,
        weights=[1, 0],
    )
    d = gamma**2 - 4 * g**2 + 4 * omega**2
    assert sympy.cancel(first - 2 * g**2 * gamma / d) == 0
    assert sympy.cancel(second / first - 1 - 2 * g**2 * (4 * gamma**2 + d) / d**2) == 0


def test_square_roots_and_complex_entries():
    a = destroy(3)
    hamiltonian, jump = (
        sympy.Matrix(0.5j * (a - a.T) + 0.25 * a.T @ a),
        sympy.sqrt(gamma) * sympy.Matrix(a),
    )
    found = [float(x.subs(gamma, 0.7)) for x in fcs.symbolic.cumulants(hamiltonian, [jump], 2)]
    assert_allclose(
        found, ref.precise_cumulants(fcs.Lindblad(np.array(hamiltonian, complex), [a], [0.7]), 2)
    )


@pytest.mark.parametrize("size", [6, 200])
def test_large_systems_are_refused(size):
    a = destroy(size)
    with pytest.raises(fcs.InputError, match="too large"):
        fcs.symbolic.cumulants(h * (a + a.T) + a.T @ a, [a], 2)

import jax
import numpy as np
import pytest
import reference as ref
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxfcs as fcs

S = np.linspace(-2, 2, 9)


@given(st.integers(0, 10_000))
def test_is_the_eigenvalue_of_largest_real_part(seed):
    system = ref.random_system(seed)
    assert_allclose(fcs.scgf(system, S), [ref.eigenvalue_theta(system, s) for s in S], 1e-10, 1e-12)


def test_driven_atom_over_many_decades():
    s = np.array([[-25, -3, -1e-9], [1e-12, 0.7, 12]])
    result = fcs.scgf(fcs.models.driven_atom(1.0, 4.0), s, full_output=True)
    assert_allclose(result.theta, 2 * np.expm1(-s / 3), rtol=1e-9)
    ref.assert_honest(result.theta, result.error, 2 * np.expm1(-s / 3))


def test_near_an_exceptional_point_the_error_is_honest():
    s = np.array([18, 25, 40])
    with pytest.warns(fcs.AccuracyWarning):
        result = fcs.scgf(fcs.models.driven_atom(1.0, 4.0), s, full_output=True)
    assert_allclose(result.theta, 2 * np.expm1(-s / 3), rtol=2e-5)
    ref.assert_honest(result.theta, result.error, 2 * np.expm1(-s / 3))


@given(st.integers(0, 10_000))
@example(47)
@example(9328)
def test_an_exceptional_point_is_flagged_in_any_basis(seed):
    atom = ref.transformed(fcs.models.driven_atom(1.0, 4.0), ref.random_unitary(seed, 2))
    s = np.array([25, 40, 60])
    with pytest.warns(fcs.AccuracyWarning):
        result = fcs.scgf(atom, s, full_output=True)
    ref.assert_honest(result.theta, result.error, 2 * np.expm1(-s / 3))


def test_single_level_as_a_rate_matrix():
    level = fcs.RateMatrix([[9.0, 2.0], [0.5, -9.0]], weights=[[0, 1], [0, 0]])
    assert_allclose(fcs.scgf(level, S), -1.25 + np.sqrt(1.5**2 + 4 * np.exp(-S)) / 2, atol=1e-13)
    assert_allclose(fcs.tilted_generator(level, np.log(2)), [[-0.5, 1], [0.5, -2]])


def test_nested_grad_gives_the_cumulants():
    def derivative(s):
        return fcs.scgf(ref.system_of(ref.CASES[0]), s)

    for n, kappa in enumerate(ref.CASES[0]["cumulants"][:5], 1):
        derivative = jax.grad(derivative)
        assert_allclose((-1) ** n * derivative(0.0), kappa, rtol=1e-10)


def test_mixed_second_derivatives():
    def theta(x):
        return fcs.scgf(fcs.models.driven_atom(x[0], 4 * x[0]), x[1])

    point = np.array([0.7, -0.4])
    exact = jax.hessian(lambda x: 2 * x[0] * jax.numpy.expm1(-x[1] / 3))(point)
    assert_allclose(jax.jit(jax.hessian(theta))(point), exact, atol=1e-11)


@pytest.mark.parametrize("rotation", [np.eye(4), ref.random_unitary(2, 4)])
def test_both_sides_of_the_kink(rotation):
    gamma, s = 0.1, np.array([-1, -0.3, -1e-4, -1e-7, 0, 1e-7, 1e-4, 0.3, 1])
    root = np.sqrt(12**3 * gamma**2 * np.exp(-2 * s) - (gamma**2 - 16) ** 3)
    f = gamma * (3**0.5 * root + 72 * gamma * np.exp(-s)) ** (1 / 3)
    active = (
        3 ** (2 / 3) * gamma**2 * (gamma**2 - 16) + 3 ** (1 / 3) * f**2 - 3 * gamma**2 * f
    ) / (6 * gamma * f)
    system = ref.transformed(fcs.models.global_damping(gamma), rotation)
    assert_allclose(fcs.scgf(system, s), np.where(s < 0, active, 0), atol=1e-13)
    slope = jax.grad(lambda x: fcs.scgf(system, x))
    assert_allclose([slope(-1e-6), slope(0.2)], [-4 * gamma / (gamma**2 + 8), 0], atol=1e-7)
    assert np.isnan(slope(0.0))


def test_a_ladder_of_states_that_is_tilted_far():
    coherent = fcs.models.kerr(0.0, 0.0, 1.0, 0.25, 33)
    assert_allclose(fcs.scgf(coherent, -1.25), np.expm1(1.25), rtol=1e-9)
    cut_off = fcs.models.kerr(0.0, 0.0, 1.0, 0.25, 24)
    assert_allclose(fcs.scgf(cut_off, -3.0), ref.eigenvalue_theta(cut_off, -3.0), rtol=1e-9)

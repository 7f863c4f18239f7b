import fractions

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
import scipy.linalg
from mpmath import hyper
from numpy.testing import assert_allclose

import jaxfcs as fcs
from jaxfcs.operators import sigmam, sigmax, site
from jaxfcs.solvers.double_double import two_product, two_sum


@pytest.mark.parametrize("case", ref.KERR, ids=ref.name_of)
def test_metastable_kerr(case):
    result = fcs.cumulants(ref.system_of(case), 3, full_output=True)
    assert result.status == fcs.Status.OK and result.solver == "sparse"
    assert_allclose(result.cumulants, case["cumulants"], rtol=1e-7)
    ref.assert_honest(result.cumulants, result.error, case["cumulants"])


def test_kerr_photon_number_is_drummond_and_walls():
    c, z = (-1 - 0.25j) / 0.01, 2 * 5.5 / 0.01**2
    ratio = hyper([], [c + 1, c.conjugate() + 1], z) / hyper([], [c, c.conjugate()], z)
    exact = 5.5 / (0.01**2 * abs(c) ** 2) * float(ratio.real)
    stored, model = ref.system_of(ref.KERR[1]), fcs.models.kerr(1.0, 0.01, 0.5, 5.5)
    # With the stored case's zeros, its compiled solver serves again.
    system = fcs.Lindblad(model.hamiltonian * (stored.hamiltonian != 0), model.jumps, model.rates)
    assert_allclose(fcs.cumulants(system, 3)[0], 0.5 * exact, rtol=1e-11)


def test_published_heat_engine():
    result = fcs.cumulants(fcs.models.heat_engine(), 2, full_output=True)
    assert result.solver == "krylov"
    assert_allclose(result.cumulants, [-0.0035354, 0.0146548], atol=5e-8)


def free_spins(omega):
    drive = sum(site(sigmax(), i, 6) for i in range(6))
    return fcs.Lindblad(omega * drive, [site(sigmam(), i, 6) for i in range(6)], 4.0)


def test_krylov_at_an_exceptional_point_on_a_dark_state_and_in_scans_and_fits():
    result = fcs.scan(free_spins, {"omega": [0.0, 1.0]}, 2)
    assert result.solver == "krylov"
    assert_allclose(result.cumulants, [[0, 0], [4, 4 / 3]], rtol=1e-9, atol=1e-11)
    assert_allclose(fcs.scgf(free_spins(1.0), -0.3, solver="krylov"), 12 * np.expm1(0.1), rtol=1e-9)
    found = fcs.fit(free_spins, fcs.Measurement([4.0], errors=0.01), {"omega": 0.9})
    assert found.converged
    assert_allclose(found.params["omega"], 1, rtol=1e-8)


@pytest.mark.parametrize("solver", ["sparse", "krylov"])
def test_states_theta_and_gradients_against_numpy(solver):
    def model(x):
        # The second term is zero at x = 0, so the pattern of zeros does not show it.
        system = fcs.models.jaynes_cummings(0.3, 0.4, 1.0, 6)
        return fcs.Lindblad(system.hamiltonian + x * np.eye(12)[::-1], system.jumps)

    gradient = jax.grad(lambda x: fcs.cumulants(model(x), 2, solver=solver)[1])(0.0)
    assert_allclose(gradient, ref.slope(lambda x: ref.cumulants(model(x), 2)[1], 0.0), rtol=1e-9)
    theta, slope = jax.value_and_grad(lambda s: fcs.scgf(model(0.0), s, solver=solver))(-0.2)
    assert_allclose(theta, ref.eigenvalue_theta(model(0.0), -0.2), rtol=1e-9)
    assert_allclose(slope, ref.slope(lambda s: ref.eigenvalue_theta(model(0.0), s), -0.2), 1e-9)
    (null,) = scipy.linalg.null_space(ref.superoperators(model(0.0))[0]).T
    state = null.reshape(12, 12).T
    assert_allclose(fcs.steady_state(model(0.0), solver=solver), state / state.trace(), 1e-9, 1e-12)


def test_a_solve_that_fails_is_never_a_result():
    system = fcs.models.global_damping(1.0)
    with pytest.raises(fcs.UndefinedError, match="did not converge"):
        fcs.cumulants(system, 2, solver="krylov")
    with pytest.raises(fcs.InputError, match="pattern of zeros"):
        jax.jit(lambda s: fcs.cumulants(s, 2, solver="sparse"))(system)


def test_what_cannot_fit_is_refused_with_an_estimate():
    with pytest.raises(fcs.InputError, match=r"needs about [\d,.]+ GB"):
        fcs.cumulants(fcs.models.ising_chain(1.0, 0.5, 1.0, 10), 2, solver="dense")


def test_stiff_classical_process_is_refined_on_demand():
    slow = 1e-13
    rates = np.array([[0, 0.7, 0, 0], [1.1, 0, slow, 0], [0, 3 * slow, 0, 0.9], [0, 0, 0.3, 0]])
    weights = np.eye(4, k=1) * [0, 1, 0, 0]
    jumps = [np.outer(np.eye(4)[i], np.eye(4)[j]) for i, j in np.argwhere(rates)]
    exact = ref.precise_cumulants(
        fcs.Lindblad(np.zeros((4, 4)), jumps, rates[rates > 0], weights[rates > 0]), 3
    )
    result = fcs.cumulants(fcs.RateMatrix(rates, weights), 3, full_output=True)
    assert_allclose(result.cumulants, exact, rtol=1e-10)
    assert jax.jit(lambda s: fcs.cumulants(s, 3, full_output=True))(
        fcs.RateMatrix(rates, weights)
    ).status


@pytest.mark.parametrize("constant", [False, True])
def test_xla_keeps_the_compensation(constant):
    a, b = np.random.default_rng(0).normal(size=(2, 64)) * [[1], [1e-5]]
    exact = np.vectorize(fractions.Fraction)

    def both(x, y):
        y = jnp.asarray(b) if constant else y
        return two_sum(x, y), two_product(x, y)

    total, product = (exact(np.array(x.high)) + exact(np.array(x.low)) for x in jax.jit(both)(a, b))
    assert np.all(total == exact(a) + exact(b))
    assert np.all(abs(product / (exact(a) * exact(b)) - 1) < 1e-31)

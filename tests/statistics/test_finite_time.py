import jax
import numpy as np
import pytest
import reference as ref
import scipy.linalg
from networks import in_fock_space, mode
from numpy.testing import assert_allclose

import jaxfcs as fcs
from jaxfcs.operators import sigmax


def by_contour(system, t, state):
    """Cauchy's formula on ln Tr exp(W_s t) ρ."""
    (generator, terms), u = (
        ref.superoperators(system),
        0.2 * np.exp(2j * np.pi * np.arange(32) / 32),
    )
    tilts = (
        sum(np.expm1(z * w) * j for w, j in zip(system.weights, terms, strict=True)) for z in u
    )
    trace = np.eye(len(state)).ravel()
    values = np.log(
        [trace @ scipy.linalg.expm((generator + x) * t) @ state.T.ravel() for x in tilts]
    )
    return [1, 2, 6] * np.fft.fft(values)[1:4].real / 32 / 0.2 ** np.arange(1, 4)


def test_from_any_state_and_from_far_below_to_far_above_the_relaxation_time():
    system, ket = ref.random_system(1), np.array([0.6, 0.8j, 0])
    found = fcs.finite_time_cumulants(system, np.array([0, 0.03, 1]), 3, initial_state=ket)
    expected = [by_contour(system, t, np.outer(ket, ket.conj())) for t in (0, 0.03, 1)]
    assert_allclose(found, expected, rtol=1e-9, atol=1e-12)
    short, settled, long = fcs.finite_time_cumulants(system, np.array([1e-12, 50, 1e7]), 3)
    loss = system.jumps.conj().swapaxes(1, 2) @ system.jumps
    clicks = system.rates * np.trace(loss @ fcs.steady_state(system), axis1=1, axis2=2).real
    assert_allclose(short / 1e-12, [clicks @ system.weights**n for n in (1, 2, 3)], rtol=1e-9)
    assert_allclose((long - settled) / (1e7 - 50), ref.precise_cumulants(system, 3), rtol=1e-11)


def test_gradient_in_rate_and_time():
    def variance(x):
        decay = fcs.Lindblad(0 * sigmax(), [[[0, 0], [1, 0]]], [x[0]])
        return fcs.finite_time_cumulants(decay, x[1], 2, initial_state=[1, 0])[1]

    point = np.array([0.7, 1.3])
    survival = np.exp(-point.prod())
    assert_allclose(jax.jit(jax.grad(variance))(point), (2 * survival**2 - survival) * point[::-1])


def test_mixture_of_phases_has_a_variance_that_grows_as_t_squared():
    found = fcs.finite_time_cumulants(
        fcs.models.global_damping(1.0), 1e6, 2, initial_state=np.eye(4) / 4
    )
    assert_allclose(found, [2e6 / 9, (2e6 / 9) ** 2], rtol=1e-4)


def test_gaussian_against_fock_space():
    vacuum, t = fcs.GaussianState(np.zeros(2), np.eye(2) / 2), np.array([1e-3, 1.0, 1e6])
    found = fcs.finite_time_cumulants(mode(), t, 3, initial_state=vacuum)
    fock = in_fock_space(mode(), 12)
    assert_allclose(found[1], by_contour(fock, 1.0, np.diag(np.eye(12)[0])), rtol=1e-7)
    stationary = fcs.finite_time_cumulants(mode(), t, 3)
    assert_allclose(stationary[:, 0] / t, fcs.cumulants(mode(), 4)[0], rtol=1e-11)
    assert_allclose(stationary[2] / 1e6, fcs.cumulants(mode(), 4)[:3], rtol=1e-5)
    coherent = fcs.GaussianState([2.0, 0], np.eye(2) / 2)
    emptied = fcs.finite_time_cumulants(
        fcs.Gaussian([[1]], [[1, 0], [1, 0]], weights=[1, 0]), t, 3, initial_state=coherent
    )
    assert_allclose(emptied.T, [-np.expm1(-2 * t)] * 3, rtol=1e-11)
    with pytest.raises(fcs.InputError, match="negative"):
        fcs.finite_time_cumulants(mode(), -1, 2)

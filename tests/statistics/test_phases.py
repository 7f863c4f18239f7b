import jax
import numpy as np
import pytest
import reference as ref
import scipy.linalg
from numpy.testing import assert_allclose

import jaxfcs as fcs
from jaxfcs.operators import projector, sigmam, sigmax, sigmaz, tensor

KET = np.array([0.6, 0.48, 0, 0.64j])
ACTIVE_WEIGHT = 0.6**2 + 0.64**2


def active(g):
    second = 4 * g * (g**4 - 8 * g**2 + 64) / (g**2 + 8) ** 3
    third = 4 * g * (g**8 - 40 * g**6 + 768 * g**4 - 4096 * g**2 + 4096) / (g**2 + 8) ** 5
    return np.array([4 * g / (g**2 + 8), second, third])


@pytest.mark.parametrize("rotation", [np.eye(4), ref.random_unitary(0, 4)])
def test_global_damping(rotation):
    system, ket = ref.transformed(fcs.models.global_damping(0.7), rotation), rotation @ KET
    found = fcs.phases(system, 3, initial_state=ket)
    assert_allclose(found.cumulants, [np.zeros(3), np.zeros(3), active(0.7)], atol=1e-12)
    assert_allclose(found.probabilities, [0.48**2 / 2, 0.48**2 / 2, ACTIVE_WEIGHT])
    assert found.transition_order == 1
    assert_allclose([found.kappa_plus, found.kappa_minus], [np.zeros(3), active(0.7)], atol=1e-12)
    mixture = np.tensordot(found.probabilities, found.states, 1)
    assert_allclose(fcs.steady_state(system, initial_state=ket), mixture, atol=1e-12)
    with pytest.warns(fcs.AccuracyWarning, match="NaN"):
        result = fcs.cumulants(system, 3, initial_state=ket, full_output=True)
    assert result.status == fcs.Status.NO_LONG_TIME_RATE
    assert_allclose(result.cumulants, [ACTIVE_WEIGHT * active(0.7)[0], np.nan, np.nan])
    assert_allclose(fcs.cumulants(system, 3, initial_state=rotation[:, 0]), active(0.7))


def test_current_is_differentiable_and_scans():
    def current(gamma):
        return fcs.cumulants(fcs.models.global_damping(gamma), 1, initial_state=KET)[0]

    assert_allclose(jax.jit(jax.grad(current))(1.0), ACTIVE_WEIGHT * 28 / 81)
    gamma = np.array([0.5, 2.0])
    result = fcs.scan(fcs.models.global_damping, {"gamma": gamma}, 1, initial_state=KET)
    assert_allclose(result.cumulants[:, 0], ACTIVE_WEIGHT * active(gamma)[0])


def test_transition_of_second_order():
    # Two atoms with one mean current, 4Ω²γ/(γ² + 8Ω²), and different noise.
    atoms = [fcs.models.driven_atom(omega, gamma) for omega, gamma in ((1, 4), (2, 12 - 112**0.5))]
    hamiltonian = scipy.linalg.block_diag(*(atom.hamiltonian for atom in atoms))
    jump = scipy.linalg.block_diag(*(atom.rates[0] ** 0.5 * atom.jumps[0] for atom in atoms))
    system = fcs.Lindblad(hamiltonian, [jump])
    quiet, noisy = sorted((ref.precise_cumulants(atom, 3) for atom in atoms), key=lambda k: k[1])
    found = fcs.phases(system, 3)
    assert found.transition_order == 2 and found.probabilities is None
    assert_allclose(found.cumulants, [quiet, noisy], rtol=1e-10)
    assert_allclose([found.kappa_plus, found.kappa_minus], [noisy, noisy], rtol=1e-10)
    with pytest.warns(fcs.AccuracyWarning):
        mixed = fcs.cumulants(system, 3, initial_state=np.eye(4) / 4)
    assert_allclose(mixed, [*(quiet + noisy)[:2] / 2, np.nan])


def test_spectator_qubit_is_a_continuum_of_equal_phases():
    plain = fcs.Lindblad(tensor(sigmax(), np.eye(2)), [tensor(2 * sigmam(), np.eye(2))])
    rotation = ref.random_unitary(3, 4)
    system = ref.transformed(plain, rotation)
    found = fcs.phases(system, 3, initial_state=rotation @ tensor([1, 0], [0.6, 0.8]))
    assert found.transition_order is None
    assert_allclose(sorted(found.probabilities), [0, 1], atol=1e-12)
    assert_allclose(fcs.cumulants(system, 3), 2 / 3.0 ** np.arange(1, 4))


def test_strong_symmetry_that_the_basis_hides():
    found = fcs.phases(fcs.Lindblad(0 * sigmaz(), [np.eye(2) + 0.5 * sigmax()]), 2)
    assert_allclose(found.cumulants, [[0.25, 0.25], [2.25, 2.25]])
    assert_allclose(found.states[1], np.full((2, 2), 0.5), atol=1e-12)


def test_transient_levels_quantum_and_classical():
    rates = np.zeros((4, 4))
    rates[1, 0], rates[2, 0], rates[3, 2], rates[2, 3] = 1, 3, 2, 2
    jumps = [rates[i, j] ** 0.5 * projector(4, i, j) for i, j in np.argwhere(rates).tolist()]
    for system in (fcs.RateMatrix(rates), fcs.Lindblad(np.zeros((4, 4)), jumps)):
        found = fcs.phases(system, 3, initial_state=[1, 0, 0, 0])
        assert_allclose(found.probabilities, [0.25, 0.75])
        assert_allclose(found.cumulants, [[0, 0, 0], [2, 2, 2]], atol=1e-12)


def test_one_phase():
    found = fcs.phases(fcs.models.driven_atom(1.0, 4.0), 2, initial_state=[1, 0])
    assert found.transition_order is None and found.probabilities.tolist() == [1]
    assert_allclose(found.cumulants, [[2 / 3, 2 / 9]])

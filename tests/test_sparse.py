"""The parts of the sparse solver, and the systems whose fronts are singular."""

import jax
import numpy as np
import pytest
import reference as ref
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxfcs as fcs
from jaxfcs.linalg import invert_each
from jaxfcs.solvers.dissection import dissect


@given(st.integers(0, 10**6), st.integers(1, 300), st.floats(0, 6))
def test_no_edge_crosses_between_branches_of_the_dissection(seed, size, degree):
    ends = np.random.default_rng(seed).integers(size, size=(2, int(size * degree / 2)), dtype="i4")
    graph = scipy.sparse.csr_array((np.ones(ends.shape[1]), ends), (size, size))
    node = dissect(graph + graph.T, 4)
    for upper, lower in np.sort(node[ends], axis=0).T.tolist():
        assert bin(lower).startswith(bin(upper))


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_only_a_lost_pivot_is_changed(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    regular, singular = np.random.default_rng(0).normal(size=(2, 5, 5))
    singular[:, 2] = singular[:, 0] - singular[:, 1]
    inverses = invert_each(np.stack([regular, singular]), 1.0)
    assert_allclose(inverses[0], np.linalg.inv(regular), rtol=1e-12)
    assert_allclose(np.linalg.inv(inverses[1]), singular, atol=1e-6)


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_a_front_may_be_singular_though_every_coherence_decays(unit):
    # Among the coherences alone, J_x would be conserved.
    m = np.arange(1, 16)
    raising = np.diag(np.sqrt(m * (16 - m)), 1)
    hamiltonian, jump = 1j * (raising - raising.T), raising + raising.T
    system = fcs.Lindblad(unit * hamiltonian, [jump], [unit])
    found = fcs.cumulants(system, 2, solver="sparse")
    assert_allclose(found[0], unit * np.trace(jump @ jump) / 16, rtol=1e-13)
    assert_allclose(found, ref.cumulants(system, 2), rtol=1e-11)


def ballistic_ring(gamma, sites):
    """One particle hops along a chain, and is carried from its end back to its start."""
    hopping = np.eye(sites, k=1) + np.eye(sites, k=-1)
    return fcs.Lindblad(hopping, [np.eye(sites, k=sites - 1)], [gamma])


@pytest.mark.parametrize("gamma", [1.0, 1e-3, 1e3])
def test_coherences_that_nothing_damps(gamma):
    # Each site but the last holds 1 + γ²/4 times as much as the last.
    found = fcs.cumulants(ballistic_ring(gamma, 25), 1, solver="sparse")
    assert_allclose(found, gamma / (25 + 6 * gamma**2), rtol=1e-12)


def test_a_long_undamped_chain_is_left_to_krylov():
    assert fcs.plan(lambda gamma: ballistic_ring(gamma, 90), {"gamma": 1.0}).solver == "krylov"

"""Rates and energies that differ by many decades."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxfcs as fcs
from jaxfcs.operators import sigmam, sigmap, sigmax, sigmaz

BLOCKADE_CURRENT = 2.5877775029e-17
seeds = st.integers(0, 10_000)


def dot(temperature=0.2, left=0.5, right=0.5):
    """States (empty, up, down, both). Counts the electrons that enter from the left lead."""
    adds = np.array([[0, 0, 0, 0], [1, 0, 0, 0], [1, 0, 0, 0], [0, 1, 1, 0]])
    energies, charge = np.array([0, -10, -10, 0]), adds - adds.T

    def lead(width, potential):
        cost = energies[:, None] - energies - potential * charge
        return width * abs(charge) * jax.nn.sigmoid(-cost / temperature)

    return fcs.RateMatrix(jnp.stack([lead(left, 2.5), lead(right, -2.5)]), [charge, 0 * charge])


def two_cycles(slow, second=(0.9, 0.3)):
    """Two pairs of states that swap quickly, with a slow link between the pairs."""
    rates = [[0, 0.7, 0, 0], [1.1, 0, slow, 0], [0, 3 * slow, 0, second[0]], [0, 0, second[1], 0]]
    return fcs.RateMatrix(rates, np.eye(4, k=1) * [0, 1, 0, 1])


def random_chain(seed, decades):
    rng = np.random.default_rng(seed)
    return fcs.RateMatrix(10 ** rng.uniform(-decades, 0, (2, 4, 4)), rng.integers(-1, 2, (2, 4, 4)))


def optical(energy, unit=1.0):
    return fcs.Lindblad(energy * sigmaz(), [sigmam(), sigmap()], [1000 * unit, 100 * unit], [1, 0])


@jax.jit
def under_jit(system):
    return fcs.cumulants(system, 3, full_output=True)


@pytest.mark.usefixtures("either_path")
def test_blockade_has_one_answer_from_every_call():
    grid = {"temperature": [0.2, 1.0]}
    answers = [
        fcs.cumulants(dot(), 3),
        fcs.cumulants(dot(), 3, method="autodiff"),
        under_jit(dot()).cumulants,
        fcs.scan(dot, grid, 3).cumulants[0],
        fcs.phases(dot(), 3).cumulants[0],
    ]
    assert_allclose(answers, BLOCKADE_CURRENT, rtol=1e-10)
    assert_allclose(fcs.steady_state(dot()), [BLOCKADE_CURRENT / 2, 0.5, 0.5, BLOCKADE_CURRENT / 2])
    data = fcs.Measurement([BLOCKADE_CURRENT] * 2, errors=1e-20)
    found = fcs.fit(dot, data, {"temperature": 0.205})
    assert_allclose(found.params["temperature"], 0.2, rtol=1e-10)
    assert_allclose(found.predicted, BLOCKADE_CURRENT, rtol=1e-9)


@pytest.mark.parametrize(
    "chain",
    [dot(0.02), dot(3.0, 1.0, 1e-18), two_cycles(1e-13), two_cycles(1e-60)],
    ids=["cold", "counted at the open barrier", "metastable", "frozen"],
)
@pytest.mark.usefixtures("either_path")
def test_classical_rates_keep_every_digit(chain):
    exact, result = ref.precise_classical_cumulants(chain, 3), under_jit(chain)
    assert result.status == fcs.Status.OK
    assert_allclose(result.cumulants, exact, rtol=1e-12)
    ref.assert_honest(result.cumulants, result.error, exact)
    s = np.array([-1, 1e-3, 1])
    theta = [ref.precise_classical_theta(chain, x) for x in s]
    assert_allclose(fcs.scgf(chain, s), theta, rtol=1e-9)


@pytest.mark.parametrize("slow", [1e-12, 1e-20, 1e-40])
def test_metastable_pairs_with_equal_currents_are_right_or_flagged(slow):
    chain = two_cycles(slow, (0.7, 1.1))
    result = under_jit(chain)
    exact = ref.precise_classical_cumulants(chain, 3)
    ref.assert_honest(result.cumulants, result.error, exact)
    assert result.status == fcs.Status.INACCURATE or np.allclose(result.cumulants, exact, 1e-6, 0)


@given(seeds, st.sampled_from([3, 30]), st.permutations(range(4)), st.sampled_from([1e-9, 1e15]))
def test_any_chain_in_any_order_and_unit_of_time(seed, decades, order, unit):
    chain = random_chain(seed, decades)
    exact = unit * ref.precise_classical_cumulants(chain, 3)
    rates, weights = (x[:, order][:, :, order] for x in (chain.rates, chain.weights))
    result = under_jit(fcs.RateMatrix(unit * rates, weights))
    assert result.status == fcs.Status.OK
    assert_allclose(result.cumulants, exact, rtol=1e-9)
    ref.assert_honest(result.cumulants, result.error, exact)


def test_a_long_chain_is_reduced_in_blocks():
    rng, size = np.random.default_rng(0), 130
    up, down = 10 ** rng.uniform(-12, 0, (2, size - 1))
    exact = np.cumprod([1, *(up / down)])
    found = fcs.steady_state(fcs.RateMatrix(np.diag(up, -1) + np.diag(down, 1)))
    assert_allclose(found, exact / exact.sum(), rtol=1e-11)


def test_gradient_across_a_slow_link():
    def model(log_rate):
        chain, link = two_cycles(1e-30), np.outer(np.eye(4)[1], np.eye(4)[2])
        return fcs.RateMatrix(chain.rates + jnp.exp(log_rate) * link, chain.weights)

    expected = ref.slope(lambda x: ref.precise_classical_cumulants(model(x), 2), -69.0)
    found = jax.jit(jax.jacrev(lambda x: fcs.cumulants(model(x), 2)))(-69.0)
    assert_allclose(found, expected, rtol=1e-10)


def test_uniqueness_is_a_fact_about_the_graph():
    with pytest.raises(fcs.UndefinedError, match="more than one"):
        fcs.steady_state(two_cycles(0.0))
    chain = two_cycles(1e-30)
    with_a_trap = fcs.RateMatrix(*(np.pad(x[0], (0, 1)) for x in (chain.rates, chain.weights)))
    found = fcs.phases(with_a_trap, 2)
    assert_allclose(found.cumulants, [[0, 0], ref.precise_classical_cumulants(chain, 2)], 1e-12)


@pytest.mark.parametrize("chain", [dot(), two_cycles(1e-20)], ids=["blockade", "metastable"])
@pytest.mark.usefixtures("either_path")
def test_the_same_rates_as_jump_operators(chain):
    padding = np.zeros((16 - (chain.rates > 0).sum(), 4, 4))  # so that both share compiled code
    system = ref.as_lindblad(chain)
    system = fcs.Lindblad(
        np.diag([0, 1e3, 1e3, 2e15]),
        [*system.jumps, *padding],
        *(np.pad(x, (0, len(padding))) for x in (system.rates, system.weights)),
    )
    assert_allclose(fcs.cumulants(system, 2), ref.precise_classical_cumulants(chain, 2), rtol=1e-9)
    assert_allclose(fcs.scgf(system, 1e-3), ref.precise_classical_theta(chain, 1e-3), rtol=1e-9)


def test_a_current_lost_in_round_off_is_flagged_or_zero_but_never_of_the_wrong_sign():
    with pytest.warns(fcs.AccuracyWarning):
        fcs.cumulants(ref.as_lindblad(dot(3.0, 1.0, 1e-12)), 2)
    assert np.all(fcs.cumulants(ref.as_lindblad(dot(3.0, 1.0, 1e-18)), 2) >= 0)


@pytest.mark.usefixtures("either_path")
def test_blockade_is_poissonian_in_every_statistic():
    rate = BLOCKADE_CURRENT
    assert_allclose(fcs.noise_spectrum(dot(), [0, rate, 1e-9]), rate, rtol=1e-9)
    assert_allclose(fcs.finite_time_cumulants(dot(), 3 / rate, 2), 3, rtol=1e-9)
    found = fcs.distribution(dot(), 3 / rate)
    assert_allclose(found.probabilities, scipy.stats.poisson.pmf(found.counts, 3), atol=1e-10)
    assert_allclose(fcs.g2(dot(), [1e3, 1 / rate]), 1, rtol=1e-9)
    assert_allclose(fcs.rate_function(dot(), 2 * rate), rate * (2 * np.log(2) - 1), rtol=1e-8)
    assert_allclose(fcs.joint_cumulants(dot(), dot().weights[None], 2)[1], rate, rtol=1e-9)


@pytest.mark.parametrize("unit", [1, 1e-9])
@pytest.mark.usefixtures("either_path")
def test_an_optical_frequency_changes_no_statistic(unit):
    system, t = optical(1.5e15, unit), np.array([1e-3, 1e-2, 1e9]) / unit
    decay, current = np.exp(-1100 * unit * t), unit * 1000 / 11
    assert_allclose(fcs.g2(system, t), 1 - decay, rtol=1e-12)
    waiting = 1000 / 9 * unit * (np.exp(-100 * unit * t) - np.exp(-1000 * unit * t))
    assert_allclose(fcs.waiting_times(system, t), waiting, rtol=1e-12)
    variance = current * t * (1 - 20 / 121) + 2 * (10 / 121) ** 2 * (1 - decay)
    assert_allclose(fcs.finite_time_cumulants(system, t, 2).T, [current * t, variance], rtol=1e-11)
    omega = np.linspace(0, 2000, 9)
    spectrum = current * (1 - 2e5 / (1100**2 + omega**2))
    assert_allclose(fcs.noise_spectrum(system, unit * omega), spectrum, rtol=1e-12)
    theta = unit * (np.sqrt(900**2 + 4e5 * np.exp(-0.3)) / 2 - 550)
    assert_allclose(fcs.scgf(system, 0.3), theta, rtol=1e-12)
    found = fcs.distribution(system, t[1])
    assert_allclose(found.counts @ found.probabilities, current * t[1], rtol=1e-11)
    clicks, plain = (fcs.sample_clicks(x, 10 / unit, 0) for x in (system, optical(0, unit)))
    assert_allclose(clicks.times, plain.times, rtol=1e-9)


def test_a_phase_that_outruns_the_precision_is_flagged():
    system = fcs.Lindblad(1.5e15 * sigmax(), [sigmam(), sigmap()], [1.0, 0.1], [1, 0])
    for statistic in (fcs.g2, fcs.waiting_times):
        with pytest.warns(fcs.AccuracyWarning, match="outruns"):
            statistic(system, np.array([0.1, 1.0, 2.0]))
    with pytest.warns(fcs.AccuracyWarning, match="too narrow"):
        fcs.noise_spectrum(system, np.linspace(2e15, 4e15, 9))
    with pytest.warns(fcs.AccuracyWarning, match="biased"):
        fcs.sample_clicks(system, 10, 0)


@given(seeds, st.sampled_from([2.0**20, 2.0**45]))
def test_an_energy_offset_changes_nothing(seed, offset):
    system = ref.random_system(seed)
    hamiltonian = np.round(16 * system.hamiltonian) / 16  # so that adding the offset is exact
    plain, shifted = (
        fcs.Lindblad(hamiltonian + x * np.eye(3), system.jumps, system.rates, system.weights)
        for x in (0, offset)
    )
    assert_allclose(fcs.cumulants(shifted, 4), ref.precise_cumulants(plain, 4), rtol=1e-10)
    assert_allclose(fcs.scgf(shifted, 0.3), ref.eigenvalue_theta(plain, 0.3), rtol=1e-10)


def test_an_optical_mode_that_is_barely_damped():
    system = fcs.Gaussian([[1.5e15]], [[1, 0], [0, 1]], rates=[1, 0.1], weights=[1, 0])
    assert_allclose(fcs.cumulants(system, 2), [1 / 9, 1 / 9 + 2 / 81 / 0.9], rtol=1e-12)
    assert_allclose(fcs.steady_state(system).covariance, np.eye(2) * (1 / 9 + 0.5), atol=1e-14)
    squeezed = fcs.Gaussian([[1.5e15]], [[1, 0], [0, 1]], rates=[1e3, 100], squeezing=[[1.0]])
    with pytest.warns(fcs.AccuracyWarning, match="barely damped"):
        fcs.steady_state(squeezed)


@pytest.mark.usefixtures("either_path")
def test_a_scan_accepts_phases_that_agree_as_cumulants_does():
    def with_spectator(omega):
        return fcs.Lindblad(
            omega * np.kron(sigmax(), np.eye(2)), [np.kron(2 * sigmam(), np.eye(2))]
        )

    assert_allclose(fcs.scan(with_spectator, {"omega": [1.0]}, 1).cumulants, 2 / 3)

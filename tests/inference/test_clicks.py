import jax
import numpy as np
import pytest
import reference as ref
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxfcs as fcs
from jaxfcs.inference.estimators import k_statistics

QUANTUM = ref.random_system(2)
SYSTEMS = {
    "lindblad": QUANTUM,
    "liouvillian": fcs.Liouvillian(*ref.superoperators(QUANTUM), QUANTUM.weights),
    "classical": fcs.RateMatrix(
        [[0, 2, 1], [1, 0, 3], [4, 1, 0]], [[0, 1, 0], [-1, 0, 0], [2, 0, 0]]
    ),
}


@pytest.mark.parametrize("kind", SYSTEMS)
def test_trajectories_have_the_predicted_statistics(kind):
    clicks = fcs.sample_clicks(SYSTEMS[kind], 30_000, jax.random.key(1))
    data = fcs.estimate_cumulants(clicks, 0.5, 3)
    expected = (
        fcs.finite_time_cumulants(SYSTEMS[kind.replace("liouvillian", "lindblad")], 0.5, 3) / 0.5
    )
    assert np.all(abs(data.cumulants - expected) < 4 * data.errors)
    assert np.all(np.diff(clicks.times) > 0) and clicks.times[-1] < 30_000


def test_seeds_and_dark_states():
    first, again, other = (fcs.sample_clicks(QUANTUM, 10, seed).times for seed in (0, 0, 1))
    assert_array_equal(first, again)
    assert first[0] != other[0]
    assert len(fcs.sample_clicks(fcs.models.driven_atom(0.0, 1.0), 100, 0).times) == 0


@given(st.lists(st.integers(-20, 20), min_size=8, max_size=40))
def test_k_statistics_match_scipy(counts):
    sums = (np.array(counts, float) ** np.arange(5)[:, None]).sum(1, keepdims=True)
    assert_allclose(
        k_statistics(sums)[:, 0], [scipy.stats.kstat(counts, n) for n in range(1, 5)], 1e-9, 1e-7
    )


def test_errors_allow_for_correlated_windows():
    rng = np.random.default_rng(0)

    def blinking():
        counts = rng.poisson(np.repeat(rng.choice([1, 9], 1000), 20))
        return fcs.estimate_cumulants(np.repeat(np.arange(len(counts)), counts), 1, 2)

    runs = [blinking() for _ in range(150)]
    scatter = np.std([run.cumulants for run in runs], axis=0)
    assert_allclose(np.mean([run.errors for run in runs], axis=0), scatter, rtol=0.15)


def test_picosecond_stamps_lose_nothing():
    stamps = np.random.default_rng(0).integers(0, 10**5, 5000)
    near, far = (fcs.estimate_cumulants(stamps + offset, 37, 3) for offset in (0, 2**62 + 1))
    assert_array_equal(near.cumulants, far.cumulants)


@pytest.mark.parametrize(
    ("times", "window", "cause"),
    [
        ([1, 2, 3], 1, "too long"),
        ([1, np.nan], 1, "finite"),
        ([0, 1], 0, "positive"),
        ([0, 1e15], 1, "unit"),
    ],
)
def test_bad_records(times, window, cause):
    with pytest.raises(fcs.InputError, match=cause):
        fcs.estimate_cumulants(times, window, 2)

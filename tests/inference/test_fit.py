import numpy as np
import pytest
import reference as ref
import scipy.optimize
from numpy.testing import assert_allclose

import jaxfcs as fcs
from jaxfcs.models import inverse_polarisability, squeezed_pair
from jaxfcs.operators import sigmam, sigmax

GAMMA = np.array([0.5, 1.0, 2.0])


def spins(h, gamma=GAMMA):
    bare = gamma**2 + 4
    current = 2 * gamma / bare
    ratio = 1 + 2 / (16 * h**2 + bare) + 2 * (gamma - 5) / bare + 32 / bare**2
    return np.stack([current, current * (ratio - current)], -1)


def fit_spins(values, initial, **keywords):
    bounds = keywords.pop("bounds", None)
    data = fcs.Measurement(values, settings={"gamma": GAMMA}, **keywords)
    return fcs.fit(inverse_polarisability, data, initial, bounds=bounds)


def test_exact_data_with_a_missing_value_and_from_a_stationary_start():
    values = spins(0.4)
    values[1, 0] = np.nan
    for start in (0.05, 3.0, 0.0):
        result = fit_spins(values, {"h": start}, errors=1e-3)
        assert result.converged and result.dof == 4
        assert_allclose(abs(result.params["h"]), 0.4, rtol=1e-9)


def test_generalised_least_squares_against_scipy():
    covariance = 1e-6 * np.array([[1, 1.2], [1.2, 4]])
    values = spins(0.4) + np.random.default_rng(0).multivariate_normal([0, 0], covariance, 3)
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    peer = scipy.optimize.least_squares(
        lambda p: ((spins(p[0]) - values) @ whiten.T).ravel(),
        [0.3],
        "3-point",
        xtol=1e-14,
        ftol=1e-14,
    )
    result = fit_spins(values, {"h": 0.3}, covariance=covariance)
    assert_allclose([result.params["h"], result.chi2], [peer.x[0], 2 * peer.cost], rtol=1e-7)
    assert_allclose(result.errors["h"], 1 / np.linalg.norm(peer.jac), rtol=1e-6)
    rows = [
        fcs.Measurement(v, covariance=covariance, settings={"gamma": g})
        for v, g in zip(values, GAMMA, strict=True)
    ]
    assert_allclose(fcs.fit(inverse_polarisability, rows, {"h": 0.3}).chi2, result.chi2)
    residuals = fcs.plot.fit(result)[1, 1].lines[1].get_ydata()
    assert_allclose(residuals, (values - spins(peer.x[0]))[:, 1] / 2e-3, atol=1e-5)


def test_several_starts_bounds_and_absent_errors():
    result = fit_spins(spins(0.4), {"h": [0.2, 1.0, -0.7]}, errors=1e-3)
    assert_allclose([m["h"] for m in result.minima], [0.4, -0.4])
    assert "equally good minimum: h = -0.4" in str(result)
    bounded = fit_spins(spins(0.4), {"h": 0.1}, errors=1e-3, bounds={"h": (None, 0.3)})
    assert bounded.converged and bounded.params["h"] == 0.3 and "At a bound" in str(bounded)
    assert "scatter" in str(fit_spins(spins(0.4) * 1.001, {"h": 0.3}))


def test_the_current_alone_cannot_see_h():
    with pytest.warns(fcs.AccuracyWarning, match="cannot determine h"):
        result = fit_spins(spins(0.4) * [1.001, np.nan], {"h": 0.3}, errors=1e-3)
    assert result.errors["h"] == np.inf and result.params["h"] == 0.3


def detected_atom(omega, efficiency, gamma, dark):
    rates = [efficiency * gamma, (1 - efficiency) * gamma, dark]
    return fcs.Lindblad(omega * sigmax(), [sigmam(), sigmam(), np.eye(2)], rates, [1, 0, 1])


def test_efficiency_and_dark_counts_with_parameters_of_very_different_scale():
    gamma = np.array([1e9, 4e9, 9e9])
    ideal = np.array([ref.precise_cumulants(fcs.models.driven_atom(1e9, g), 2) for g in gamma])
    thinned = (
        np.stack([1e-3 * ideal[:, 0], 1e-6 * ideal[:, 1] + 1e-3 * (1 - 1e-3) * ideal[:, 0]], 1)
        + 500
    )
    data = fcs.Measurement(thinned, errors=1e-4 * thinned, settings={"gamma": gamma, "dark": 500.0})
    result = fcs.fit(detected_atom, data, {"omega": 4e9, "efficiency": 2e-2})
    assert_allclose(
        [abs(result.params["omega"]), result.params["efficiency"]], [1e9, 1e-3], rtol=1e-9
    )


def test_windows_use_the_exact_prediction():
    windows = np.array([0.5, 2.0, np.inf])
    atom = fcs.models.driven_atom(0.7, 2.0)
    values = [
        *(fcs.finite_time_cumulants(atom, windows[:2], 2) / windows[:2, None]),
        ref.precise_cumulants(atom, 2),
    ]
    result = fcs.fit(
        fcs.models.driven_atom,
        fcs.Measurement(values, errors=1e-3, window=windows),
        {"omega": 1.0, "gamma": 1.5},
    )
    assert_allclose(list(result.params.values()), [0.7, 2.0], rtol=1e-9)


def test_steps_back_from_an_unstable_region_and_says_when_it_cannot_get_there():
    def run(current, start):
        data = fcs.Measurement([current], errors=1e-3, settings={"omega": 1.0, "gamma": 1.0})
        return fcs.fit(squeezed_pair, data, {"g": start})

    assert_allclose(abs(run(2 * 1.1**2 / (5 - 4 * 1.1**2), 0.1).params["g"]), 1.1, rtol=1e-9)
    with pytest.raises(fcs.UndefinedError, match="UNSTABLE"):
        run(1.0, 2.0)
    data = fcs.Measurement([-0.1], errors=1e-3)
    with pytest.warns(fcs.AccuracyWarning, match="did not converge"):
        result = fcs.fit(lambda a: fcs.RateMatrix([[0, 1], [a, 0]]), data, {"a": 1.0})
    assert not result.converged and "did NOT converge" in str(result)


@pytest.mark.parametrize(
    ("cause", "call"),
    [
        (
            r"settings has \['power'\]",
            lambda: fcs.fit(squeezed_pair, fcs.Measurement([1], settings={"power": 1}), {"g": 1}),
        ),
        ("contain", lambda: fit_spins(spins(1), {"h": 1}, bounds={"h": (2, 3)})),
        ("both", lambda: fit_spins(spins(1), {"h": 1, "gamma": 1})),
        ("positive", lambda: fcs.Measurement([1, 2], errors=[1, 0])),
        ("definite", lambda: fcs.Measurement([1, 2], covariance=[[1, 2], [2, 1]])),
        ("shape", lambda: fcs.Measurement([[1, 2]], settings={"h": [1, 2]})),
    ],
)
def test_bad_input(cause, call):
    with pytest.raises(fcs.InputError, match=cause):
        call()

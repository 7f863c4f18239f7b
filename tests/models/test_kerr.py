import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfcs as fcs
from jaxfcs.models import kerr_bistability, kerr_mean_field


def test_branches_are_the_real_roots_and_stability_is_that_of_the_linearised_field():
    intensity = np.array([0, 1, 3.1, 6, 8.4, 20])
    found = kerr_mean_field(1.0, 0.01, 0.5, intensity)
    for drive, photons, stable in zip(
        intensity, np.array(found.photons), np.array(found.stable), strict=True
    ):
        roots = np.roots([4e-4, -0.04, 1.0625, -drive])
        exists = ~np.isnan(photons)
        assert_allclose(photons[exists], np.sort(roots[roots.imag == 0].real), rtol=1e-10)
        growth = (
            -0.25
            + np.sqrt(0j + (0.02 * photons[exists]) ** 2 - (1 - 0.04 * photons[exists]) ** 2).real
        )
        assert (stable[exists] == (growth < 0)).all() and not stable[~exists].any()
    assert_allclose(found.kappa1, 0.5 * found.photons)


def test_window_and_gradients():
    points, window = kerr_bistability(np.array([1.0, 0.4, -1.0]), 0.01, 0.5)
    assert_allclose(np.polyval([12e-4, -0.08, 1.0625], points[0]), 0, atol=1e-13)
    assert np.isnan(window[1:]).all()
    edges = np.outer(window[0], [0.999, 1.001]).ravel()
    assert kerr_mean_field(1.0, 0.01, 0.5, edges).stable.sum(1).tolist() == [1, 2, 2, 1]
    photons, slope = jax.value_and_grad(lambda i: kerr_mean_field(1.0, 0.01, 0.5, i).photons[2])(
        20.0
    )
    assert_allclose(slope, 1 / np.polyval([12e-4, -0.08, 1.0625], photons))
    assert_allclose(kerr_mean_field(1.0, 0.0, 2.0, 6.0).photons, [3, np.nan, np.nan])


def test_a_low_cutoff_is_noticed():
    with pytest.warns(fcs.AccuracyWarning, match="cutoff 4 is too low"):
        check = fcs.check_cutoff(lambda n: fcs.models.kerr(0.0, 0.0, 2.0, 1.0, n), 4, 2)
    assert not check.converged and check.relative_change.min() > 1e-2

"""The link's solvers for a few sites."""

import numpy as np
import pytest
from conftest import tensors

import calo
from calo.paper.bcd import one_site


@pytest.mark.parametrize("printed", [False, True])
def test_bcd_on_floats_is_bcd_on_arrays(best_known, monkeypatch, printed):
    problem, site = calo.get_problem("double_ris", printed_snr=printed), tensors(best_known)[0]
    site["min_spacing_m"][::3] = 1
    rates = []
    for most in (0, 1000):
        monkeypatch.setattr(one_site, "MOST_SITES", most)
        rates.append(
            [problem.evaluate(site, problem.solvers[k](site)) for k in ("bcd", "two_starts")]
        )
    np.testing.assert_allclose(*rates, rtol=1e-8)


def test_two_starts_find_the_optimum_that_bcd_misses(sites):
    found, best = (calo.solve(sites, solver=name).rate_bps_hz for name in ("two_starts", "exact"))
    np.testing.assert_allclose(found, best, atol=1e-5)

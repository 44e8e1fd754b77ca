import subprocess

import native
import numpy as np
import pytest
import scipy.stats
from uncertain import fading_link, sounding, tracking, two_stages

import calo

BRIEFLY = {"epochs": 1, "fresh_steps": 20, "progress": False, "compiled": False}
pytestmark = pytest.mark.filterwarnings("ignore:The network|The true gaps")
MAIN = """#include <stdio.h>
#include "mine.h"
int main(void) {
    double site[MINE_INPUTS] = {0.5, -0.25}, out[MINE_OUTPUTS];
    for (int n = 0; n < 2; ++n) {
        const int code = n ? mine_allocate(site, out) : mine_solve(site, out);
        printf("%d %.17g %.17g %.17g %.17g\\n", code, out[0], out[1], out[2], out[3]);
    }
    return mine_self_test();
}
"""


def test_c_takes_the_seen_parameters_and_scores_as_python_does(tmp_path):
    solver = calo.fit(tracking(), **BRIEFLY)
    solver.export(tmp_path / "mine.c")
    (tmp_path / "main.c").write_text(MAIN)
    subprocess.run(["gcc", *native.STRICT, "main.c", "mine.c", "-lm"], cwd=tmp_path, check=True)
    lines = subprocess.check_output(tmp_path / "a.out", text=True).splitlines()
    scored, unscored = (np.array(line.split(), float) for line in lines)
    found = solver.solve_arrays({"target": [[0.5, -0.25]]}, solver="net")
    expected = [0, *found["x"][0], *found["objective"], *found["objective_standard_error"]]
    np.testing.assert_allclose(scored, expected, rtol=1e-4)
    np.testing.assert_array_equal(unscored, [*scored[:3], np.nan, np.nan])
    with pytest.raises(calo.CaloError, match="ONNX takes no problem with hidden"):
        solver.export(tmp_path / "mine.onnx")


def test_the_compiled_search_meets_an_outage_and_checks_it():
    fast = calo.compile(fading_link(outage=0.1), restarts=2)
    found = fast({"gain": [[1, 2], [1, 1e-3]]})
    outage = 1 - np.exp(-2 / (found["p"][0] * [1, 2]))
    assert found["feasible"].tolist() == [1, 0] and 0.097 < outage.min() < outage.max() <= 0.1


def test_variables_adapt_in_c():
    fast = calo.compile(two_stages(), restarts=1)
    assert fast.outputs == ["capacity", "objective", "objective_standard_error", "feasible"]
    np.testing.assert_allclose(fast(np.array([0.5]))[[0, 1, 3]], [2, 0.75, 1], rtol=0.01)


def test_auto_from_pilots_compiles():
    solver = calo.fit(sounding(), **BRIEFLY)
    site = {"pilot": solver.problem.sample(4)["pilot"].numpy()}
    found, expected = solver.compile(solver="auto")(site), solver.solve_arrays(site)
    np.testing.assert_allclose(found["objective"], expected["objective"], rtol=1e-3)


def test_c_draws_nakagami_fading_from_scipys_distribution():
    fading = scipy.stats.gamma(2, scale=0.5)
    found = calo.compile(fading_link(fading, outage=0.1), restarts=1)({"gain": [[1, 2]]})
    outage = fading.cdf(2 / (found["p"][0] * [1, 2]))
    assert found["feasible"].all() and 0.097 < outage.min() < outage.max() <= 0.1


def test_a_distribution_without_a_table_of_quantiles_is_refused_by_name():
    with pytest.raises(calo.CaloError, match="cannot draw the hidden parameter 'fading'"):
        calo.compile(fading_link(scipy.stats.poisson(20), mean=True))

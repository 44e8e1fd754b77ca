"""`compile` and the exported C, for `search` and `auto`."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import literature
import native
import numpy as np
import pytest
import torch
from conftest import untrained
from toys import DECEIVING, arrays, filling

import calo
from benchmarks.suite.case import EXAMPLES, named
from benchmarks.suite.tools import normal, sinr
from calo.cli import main


def test_compile_falls_back_and_export_refuses_where_a_gradient_differs(caplog, tmp_path):
    problem = replace(filling(), **DECEIVING["gradient of the objective"])
    fast = calo.compile(problem, restarts=1)
    assert fast(np.array([10.0, 4, 1]))[:3] == pytest.approx([0.575, 0.425, 0], abs=1e-3)
    assert caplog.text.count("runs in torch") == 1
    with pytest.raises(calo.CaloError, match="is -4"):
        fast(np.array([10.0, -4, 1]))
    with pytest.raises(calo.CaloError, match="gradient of the objective"):
        untrained(problem).export(tmp_path / "wrong.c", solver="search")
    assert not list(tmp_path.iterdir())


def test_a_compiled_solver_pickles_and_runs_in_a_small_thread(downlink):
    fast, h, _ = downlink
    copy, size = pickle.loads(pickle.dumps(fast)), threading.stack_size(128 * 1024)
    try:
        with ThreadPoolExecutor(1) as pool:
            found = pool.submit(copy, {"h": h[0]}).result()
    finally:
        threading.stack_size(size)
    np.testing.assert_array_equal(found["w"], fast({"h": h[0]})["w"])


@pytest.fixture(scope="module")
def downlink():
    problem, truth = literature.downlink()
    site = problem.sample(60, seed=5)["h"].numpy()
    return calo.compile(problem, restarts=1), site, truth({"h": site})


def test_one_compiled_start_matches_wmmse(downlink):
    fast, h, best = downlink
    found = fast({"h": h})
    rates = np.log2(1 + sinr(h, found["w"])).sum(-1)
    np.testing.assert_allclose(found["objective"], rates, rtol=1e-12)
    assert (rates / best).mean() > 0.995
    assert fast(h[7].ravel().view(float))[-1] == found["objective"][7]


def test_few_steps_track_a_moving_channel(downlink):
    fast, h, _ = downlink
    brief = calo.compile(literature.downlink()[0], steps=4, restarts=1)
    earlier, moved = fast({"h": h}), h + 0.1 * normal(np.random.default_rng(0), *h.shape)
    best = fast({"h": moved}, start=earlier)["objective"]
    stale = np.log2(1 + sinr(moved, earlier["w"])).sum(-1)
    warm, cold = brief({"h": moved}, start=earlier)["objective"], brief({"h": moved})["objective"]
    assert (warm >= stale).all() and (warm / best).mean() > 0.99 and (warm != cold).all()
    flat = h.reshape(60, -1).view(float)
    np.testing.assert_array_equal(brief(flat, start=np.full(65, np.nan)), brief(flat))
    for start in ({"v": 1}, np.ones(3)):
        with pytest.raises(calo.CaloError, match="earlier result"):
            brief(flat, start=start)


def test_a_problem_without_distributions_compiles():
    problem = replace(
        filling(), parameters=[calo.Parameter("gain", shape="channels", low=0)], sizes={}
    )
    with pytest.raises(calo.CaloError, match=r"sizes=\{'channels'"):
        calo.compile(problem)
    fast = calo.compile(problem, {"channels": 3})
    assert fast(np.array([10.0, 4, 1]))[-1] == pytest.approx(4.188, abs=1e-3)
    with pytest.raises(calo.CaloError, match=r"gain_?2 is -4"):
        fast(np.array([10.0, -4, 1]))


def test_compiled_auto_is_never_worse_than_its_network():
    entry = named("offloading")
    solver, site = untrained(entry.problem()), entry.sample(20)
    net = solver.solve_arrays(site, solver="net")["objective"]
    found = solver.compile(solver="auto")(arrays(site))["objective"]
    assert (found >= net).all() and (found / entry.optimum(site)).min() > 0.9999 > (
        net / found
    ).mean()
    with pytest.raises(calo.CaloError, match="takes no steps"):
        solver.compile(steps=3)
    with pytest.raises(calo.CaloError, match="ONNX takes only"):
        solver.export("never.onnx", solver="auto")


TRACKER = """
#include <stdio.h>
#include "noma.h"
int main(void) {
    double site[NOMA_INPUTS] = {100, 30, 10, 5, 0.5, 0.5, 0.5, 0.5, 0.2}, result[NOMA_OUTPUTS];
    if (noma_self_test()) return 3;
    if (noma_solve_from(site, NULL, result)) return 1;
    site[0] = 120;
    if (noma_solve_from(site, result, result)) return 2;
    if (noma_solve_checked(site, result, result)) return 4;
    printf("%.9f", result[4]);
    return 0;
}
"""


@native.needs("clang")
def test_the_exported_search_needs_no_model_and_passes_the_sanitizers(tmp_path):
    path, source = str(EXAMPLES / "noma.py"), tmp_path / "noma.c"
    words = ["--solver", "search", "--steps", "500", "--restarts", "3", "-o", str(source)]
    assert main(["export", "--problem", path, *words]) == 0
    header = " ".join(source.with_suffix(".h").read_text().replace("*", "").split())
    assert "at most 3 starts" in header and "after 500 steps" in header and "trained" not in header
    site = calo.get_problem(path).sample(30)
    flat, best = (
        torch.cat([v.reshape(30, -1) for v in site.values()], 1),
        named("noma").truth(arrays(site)),
    )
    results, codes, _ = native.build(source, "clang", native.SANITIZED)(flat)
    np.testing.assert_array_equal(codes, 2 * np.isnan(best))
    np.testing.assert_allclose(results[codes == 0, 4], best[codes == 0], rtol=1e-5)
    (tmp_path / "main.c").write_text(TRACKER)
    native.run("gcc", *native.STRICT, "main.c", "noma.c", "-lm", cwd=tmp_path)
    moved = {"gain": [[120, 30, 10, 5]], "least_rate": [[0.5] * 4], "primary_gain": [0.2]}
    expected = named("noma").truth(
        {name: np.array(values, float) for name, values in moved.items()}
    )
    assert float(native.run("./a.out", cwd=tmp_path).stdout) == pytest.approx(expected[0], rel=1e-6)


def test_auto_compiles_under_constraints():
    solver = untrained(calo.get_problem(str(EXAMPLES / "noma.py")))
    site = arrays(solver.problem.sample(20))
    found, best = solver.compile(solver="auto", restarts=3)(site), named("noma").truth(site)
    assert (found["feasible"] == ~np.isnan(best)).all()
    assert np.nanmean(found["objective"] / best) > 0.999


@pytest.mark.parametrize(("steps", "code"), [("1", "FILL_NOT_CONVERGED"), ("100", "0")])
def test_c_tells_an_unconverged_answer_only_when_asked(steps, code, tmp_path):
    path, words = str(EXAMPLES / "water_filling_sizes.py"), ["--steps", steps, "--restarts", "1"]
    words += ["--solver", "search", "--sizes", "channels=3", "-o", str(tmp_path / "fill.c")]
    assert main(["export", "--problem", path, *words]) == 0
    (tmp_path / "main.c").write_text(f"""#include "fill.h"
int main(void) {{
    double site[FILL_INPUTS] = {{9, 0.5, 2, 1}}, result[FILL_OUTPUTS];
    return fill_solve(site, result) || fill_solve_checked(site, 0, result) != {code};
}}
""")
    native.run("gcc", *native.STRICT, "main.c", "fill.c", "-lm", cwd=tmp_path)
    assert native.run("./a.out", cwd=tmp_path).returncode == 0

"""`search` and `auto` as machine code: from `solve`, from `compile`, and as exported C."""

import pickle
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import literature
import native
import numpy as np
import pytest
import torch
from conftest import ROOT, untrained

import calo
from benchmarks.suite.case import EXAMPLES, named
from benchmarks.suite.tools import normal, sinr
from calo.cli import main
from calo.core.problem import space_at
from calo.core.progress import Capped
from calo.evaluation import quality
from calo.graph.c import machine
from calo.solvers import engine
from calo.solvers.dispatch import allocate
from calo.solvers.starts import Tally, random_logits, to_redraw


def filling(weight=(1.0,), channels=3):
    return calo.Problem(
        "filling",
        [calo.Parameter("gain", calo.Uniform(0.1, 10), shape="channels", low=0)],
        [calo.Budget("p", "channels", total=1)],
        lambda site, x: torch.log2(1 + weight[0] * site["gain"] * x["p"]).sum(-1),
        sizes={"channels": channels},
    )


def searched(problem, site, **options):
    return calo.solve_arrays(site, problem=problem, solver="search", **options)


def arrays(site):
    return {name: values.numpy() for name, values in site.items()}


@pytest.fixture
def builds(monkeypatch):
    made = []
    monkeypatch.setattr(engine, "Machine", lambda *given: made.append(1) or machine.Machine(*given))
    return made


@pytest.mark.parametrize(
    ("name", "sites", "mean", "worst"),
    [
        ("least_power", 40, 0.9999, 0.995),
        ("max_min_beams", 20, 0.99999, 0.9999),
        ("covariances", 20, 0.99999, 0.9999),
        ("beyond_diagonal", 3, 0.9999, 0.9999),
        ("three_links", 100, 0.9999, 0.995),
        ("multicast", 6, 0.9995, 0.99),
        ("movable_antennas", 40, 0.997, 0.97),
        ("cell_free", 3, 0.9999, 0.999),
    ],
)
def test_hard_problems_reach_their_truths(name, sites, mean, worst):
    problem, truth = getattr(literature, name, partial(literature.from_gallery, name))()
    site = problem.sample(sites, seed=11)
    found = searched(problem, site, compiled=True)
    shares = (found["objective"] / truth(arrays(site))) ** (1 if problem.maximize else -1)
    assert np.all(found.get("status", "feasible") == "feasible")
    assert shares.mean() > mean and shares.min() > worst and shares.max() < 1.0001


@pytest.mark.parametrize("name", ["offloading", "max_min_sinr"])
def test_torch_and_machine_code_are_equally_good(name):
    problem, site = named(name).problem(), named(name).sample(8)
    for compiled in (False, True):
        found = searched(problem, site, compiled=compiled)["objective"]
        np.testing.assert_allclose(found, named(name).optimum(site), rtol=1e-5)


@pytest.mark.parametrize("compiled", [False, True])
def test_hundreds_of_constraints_need_no_matrix(compiled):
    """The nearest point whose pairs add up to 1, and whose first entries are at least a floor."""
    problem = calo.Problem(
        "nearest",
        [calo.Parameter("a", calo.Normal(0, 1), shape=(150, 2))],
        [calo.Real("x", (150, 2))],
        lambda site, x: (x["x"] - site["a"]).square().sum((1, 2)),
        maximize=False,
        constraints=[
            calo.Constraint("sum", lambda site, x: x["x"].sum(-1), equals=1),
            calo.Constraint("floor", lambda site, x: x["x"][..., 0], at_least=0.25),
        ],
    )
    site = problem.sample(3)
    found = searched(problem, site, compiled=compiled, restarts=1)
    first = ((1 + site["a"][..., 0] - site["a"][..., 1]) / 2).clamp(min=0.25)
    assert (found["status"] == "feasible").all()
    best = problem.evaluate(site, {"x": torch.stack([first, 1 - first], -1)})
    np.testing.assert_allclose(found["objective"], best, rtol=1e-6)


def test_threads_change_no_digit_and_each_site_is_counted_once():
    problem, found = literature.three_links()[0], []
    site = problem.sample(300)
    for threads in (3, 1):
        torch.set_num_threads(threads)
        counts = []
        found.append(allocate(problem, "search", site, None, counts.append, compiled=True))
        assert sum(counts) == 300 and len(counts) > 2
    assert found[0].allocation["p"].equal(found[1].allocation["p"])


def test_progress_never_passes_its_total():
    counts = []
    progress = Capped(counts.append, left=5)
    for steps in (3, 3, 3):
        progress(steps)
    assert counts == [3, 2, 0]


def test_it_builds_where_that_pays_and_not_for_each_size(builds):
    problem, rng = filling(), np.random.default_rng(0)
    searched(problem, {"gain": [1, 2, 3]})
    searched(problem, problem.sample(2000), compiled=False, restarts=1)
    assert not builds
    gains = [{"gain": rng.uniform(1, 9, n)} for n in range(4, 12) for _ in range(3)]
    searched(problem, gains)
    assert not builds
    searched(problem, problem.sample(3000))
    searched(problem, {"gain": [1, 2, 3]})
    assert len(builds) == 1
    searched(problem, [{"gain": rng.uniform(1, 9, n)} for n in range(4, 9) for _ in range(300)])
    assert len(builds) == 2


def test_many_small_calls_add_up(builds, monkeypatch):
    monkeypatch.setattr(engine, "_BUILD", 0.1)
    problem, made = filling(), []
    for _ in range(10):
        searched(problem, {"gain": [1, 2, 3]}, restarts=1)
        made.append(len(builds))
    assert made[:5] == [0] * 5 and made[-2:] == [1, 1]


def test_a_changed_constant_is_built_again():
    weight = [1.0]
    problem = filling(weight)
    for weight[0], first in ((1.0, 0.575), (2.0, 0.5375)):
        found = searched(problem, {"gain": [10, 4, 0.1]}, compiled=True)
        assert found["p"][0, 0] == pytest.approx(first, abs=1e-4)


@pytest.mark.parametrize("compiler", ["false", "no-such-compiler"])
def test_without_a_working_compiler_torch_answers(monkeypatch, caplog, compiler):
    monkeypatch.setenv("CC", compiler)
    monkeypatch.setattr(engine, "_BUILD", 0)
    problem, site = filling(), {"gain": [10, 4, 1]}
    for _ in range(2):
        assert searched(problem, site)["objective"] == pytest.approx(4.188, abs=1e-3)
    assert caplog.text.count("runs in torch") == (compiler == "false")
    with pytest.raises(calo.CaloError, match=r"could not build|needs a C compiler"):
        searched(problem, site, compiled=True)


def test_an_untraceable_problem_runs_in_torch(monkeypatch):
    monkeypatch.setattr(engine, "_BUILD", 0)
    given = filling()
    problem = replace(
        given, objective=lambda s, x: given.objective(s, x) * (1 + (s["gain"].sum().item() < 0))
    )
    assert searched(problem, {"gain": [10, 4, 1]})["objective"] == pytest.approx(4.188, abs=1e-3)
    for attempt in (
        lambda: searched(problem, {"gain": [1, 2, 3]}, compiled=True),
        lambda: calo.compile(problem),
    ):
        with pytest.raises(calo.CaloError, match=r"test_compiled_search.py, line \d+"):
            attempt()


class Doubled(torch.autograd.Function):
    """The identity, with a gradient that is wrong only in a trace."""

    @staticmethod
    def forward(context, values):
        return values.clone()

    @staticmethod
    def backward(context, gradient):
        return gradient if type(gradient) is torch.Tensor else gradient * torch.arange(3)


def in_trace(values):
    return type(values) is not torch.Tensor


def rate(gain, p):
    return torch.log2(1 + gain * p).sum(-1)


DECEIVING = {
    "objective:": {"objective": lambda s, x: rate(s["gain"] + in_trace(x["p"]), x["p"])},
    "gradient of the objective": {"objective": lambda s, x: rate(s["gain"], Doubled.apply(x["p"]))},
    "limits of 'p'": {
        "variables": [calo.Budget("p", 3, lambda s: 0 * s["gain"][:, 0] + 1 + in_trace(s["gain"]))]
    },
    "constraint 'cap'": {
        "constraints": [calo.Constraint("cap", lambda s, x: x["p"] + in_trace(x["p"]), at_most=1)]
    },
}


@pytest.mark.parametrize("part", DECEIVING)
def test_a_build_that_differs_from_torch_gives_way_to_it_and_says_so_once(part, caplog):
    problem = replace(filling(), **DECEIVING[part])
    for _ in range(2):
        found = searched(problem, {"gain": [10, 4, 1]}, compiled=True, restarts=1)
        assert found["p"][0] == pytest.approx([0.575, 0.425, 0], abs=1e-3)
    assert caplog.text.count("runs in torch") == 1 and f"torch on the {part}" in caplog.text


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


ENDLESS = """
import sys; sys.path.append("..")
import calo, literature
problem = literature.three_links()[0]
options = {"problem": problem, "solver": "search", "compiled": True}
solve = lambda restarts: calo.solve(problem.sample(4), restarts=restarts, **options)
solve(1)
print("built", flush=True)
solve(10**9)
"""


def test_ctrl_c_stops_a_site_that_would_never_end():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", ENDLESS], cwd=ROOT / "tests", **pipes) as process:
        try:
            assert process.stdout.readline() == "built\n"
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.5)
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=5)[1]
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"restarts": 0}, "restarts must"),
        ({"restarts": 2.5}, "restarts must"),
        ({"compiled": "yes"}, "compiled must"),
        ({"restarts": 2, "solver": "slsqp"}, "cannot take a number of restarts"),
    ],
)
def test_wrong_options_are_named(options, message):
    with pytest.raises(calo.CaloError, match=message):
        calo.solve({"gain": [1, 2, 3]}, problem=filling(), **{"solver": "search"} | options)


def test_more_restarts_find_more_optima():
    problem, truth = literature.three_links()
    site = problem.sample(40, seed=3)
    few, many = (searched(problem, site, restarts=n, compiled=False)["objective"] for n in (1, 60))
    assert (few < 0.99 * many).any() and (many > few * (1 - 1e-6)).all()
    assert (many / truth(arrays(site))).min() > 0.995


def test_random_starts_are_even_and_independent():
    space = space_at(filling(), {"gain": torch.ones(1, 5)})
    logits = random_logits(torch.arange(0.0, 24000, 6, dtype=torch.float64), space)
    shares = logits.sigmoid().sort(0).values
    assert (shares - torch.linspace(0, 1, 4000)[:, None]).abs().max() < 0.035
    pairs = torch.cat([logits[1:], logits[:-1]], 1).T.corrcoef() - torch.eye(10)
    assert pairs.abs().max() < 0.06
    redrawn = to_redraw(torch.arange(1000.0, dtype=torch.float64), 20).sum(-1)
    assert redrawn.min() == 1 and 2 < redrawn.double().mean() < 6


def test_the_tally_counts_each_optimum_once():
    merits = torch.tensor([[3.0, 2.999, 1.0, 2.0, -torch.inf, 5.0]], dtype=torch.float64)
    hits = torch.tensor([[1.0, 1, 1, 0, 1, 0]], dtype=torch.float64)
    tally = Tally.empty(1).after(merits, hits, torch.tensor([0.01]))
    assert tally.merits.tolist() == [[5, 3, 1, -np.inf]] and tally.hits.tolist() == [[0, 2, 1, 0]]
    assert tally.chance(torch.tensor([10.0]), torch.ones(1)).item() == pytest.approx(0.1)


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


def test_the_elementary_functions_are_as_good_as_the_maths_library():
    names, rng = ("exp", "log", "log1p", "sin", "cos"), np.random.default_rng(0)
    ends = [0, -0.0, 1, -1, 2.0**-1074, 1e-310, 709.7, 709.8, -744, -746, np.inf, -np.inf, np.nan]
    wide = rng.choice([-1, 1], 4000) * 10 ** rng.uniform(-20, 8, 4000)
    x = torch.tensor(np.r_[ends, wide, rng.normal(size=4000), np.pi / 2 * np.arange(99)])[:, None]

    def every(x):
        return {name: getattr(x, name)() for name in names} | {"root": x**0.3, "inverse": x**-0.7}

    found = machine.Machine(every, (x,))((x,))
    for name, expected in every(x).items():
        close = {
            "rtol": 1e-15 if name in names else 1e-13,
            "atol": 1e-24 if name in names[3:] else 1e-323,
        }
        finite = x[:, 0] != -np.inf  # Its powers are NaN, as those of other negative numbers are.
        rows = slice(None) if name in names else finite
        np.testing.assert_allclose(found[name][rows], expected[rows], err_msg=name, **close)


def test_large_counts_are_relaxed_and_not_moved_one_by_one():
    calls = []
    problem = calo.Problem(
        "blocks",
        [calo.Parameter("weight", calo.Uniform(1, 2), shape=2)],
        [calo.Budget("n", 2, total=100_000, integer=True, minimum=1)],
        lambda site, x: calls.append(1) or (site["weight"] * x["n"].log()).sum(-1),
    )
    found = searched(problem, {"weight": [1, 3]}, compiled=False)
    assert found["n"][0, 0] == pytest.approx(25_000, rel=1e-3) and len(calls) < 1000


def test_a_users_kind_need_not_be_hashable():
    class Compared(calo.Real):
        __hash__ = None  # As for any dataclass that compares by value.

    problem = replace(filling(), variables=[Compared("p", "channels", 0, 1)])
    found = searched(problem, {"gain": [1, 2, 3]}, restarts=1, compiled=False)
    np.testing.assert_allclose(found["p"], 1, atol=1e-6)


def test_one_build_serves_the_search_and_auto_of_a_fit(builds):
    calo.fit(filling(), epochs=1, fresh_steps=1, candidates=3, compiled=True, progress=False)
    assert len(builds) == 1


def test_auto_compiles_under_constraints():
    solver = untrained(calo.get_problem(str(EXAMPLES / "noma.py")))
    site = arrays(solver.problem.sample(20))
    found, best = solver.compile(solver="auto", restarts=3)(site), named("noma").truth(site)
    assert (found["feasible"] == ~np.isnan(best)).all()
    assert np.nanmean(found["objective"] / best) > 0.999


def test_fit_measures_auto_with_the_starts_that_it_keeps(monkeypatch):
    problem = literature.three_links()[0]
    policy, measured = untrained(problem)._policy, []

    def noting(problem, solver, *others, **options):
        measured.extend([policy.starts] * (solver == "auto"))
        return allocate(problem, solver, *others, **options)

    monkeypatch.setattr("calo.evaluation.table.allocate", noting)
    quality.measure(policy, [problem.sample(90)], steps=10**6, compiled=False)
    assert len(measured) > 1 and measured[-1] == policy.starts

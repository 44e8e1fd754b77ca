import json
import os
import re
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass, replace
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
import submitit
import torch
from conftest import DATA, ROOT, untrained
from experiments import EQUAL, best_carrier, surface, values, water_filling, with_floor

import calo
from calo import Scheme
from calo.studies import workers

VARY = {"power": [1, 2, 4]}
SHARE = 0.5


def same(one, other):
    for name in ("table", "sites"):
        pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name), check_exact=True)


@pytest.fixture
def solved(monkeypatch):
    """Where each cell that was solved lies."""
    cells, real = [], workers.measure
    monkeypatch.setattr(workers, "measure", lambda c, *a: cells.append(c.where) or real(c, *a))
    return cells


def test_a_finished_study_solves_nothing_and_a_longer_one_only_what_is_new(tmp_path, solved):
    first = calo.study(with_floor(), VARY, {"=best": "search", "equal": EQUAL}, 6, folder=tmp_path)
    written = pd.read_csv(tmp_path / "table.csv")
    assert (
        np.allclose(written["mean"], first.table["mean"], 1e-14, 0, True)
        and written["scheme"][0] == "'=best"
    )
    same(calo.Study.load(tmp_path), first)
    same(calo.study(with_floor(), VARY, {"=best": "search", "equal": EQUAL}, 6, 0, tmp_path), first)
    assert len(solved) == 6
    calo.study(with_floor(), {"power": [8, 2]}, {"renamed": "search"}, 6, folder=tmp_path)
    assert (
        solved[6:] == ["'renamed' at power = 8"] and len(pd.read_csv(tmp_path / "table.csv")) == 2
    )


def shared(share):
    return lambda site: {"p": site["power"][:, None] * torch.tensor([share, 1 - share, 0])}


def by_global(site):
    return shared(SHARE)(site)


@dataclass
class Sharer:
    share: float

    def __call__(self, site):
        return shared(self.share)(site)


CHANGES = {
    "seed": {"seed": 1},
    "sites": {"sites": 5},
    "objective": {"problem": lambda: water_filling(scale=2)},
    "goal": {"problem": lambda: water_filling(maximize=False)},
    "constraint": {"problem": with_floor},
    "size": {"problem": lambda: water_filling(sizes={"carriers": 4})},
    "distribution": {"problem": lambda: water_filling(scenarios={"s": {"gain": {"mean": 2}}})},
    "sampler": {
        "problem": lambda: water_filling(sampler=lambda r, n, _: {"gain": r.random((n, 3))})
    },
    "limit": {"problem": lambda: water_filling(variables=[calo.Budget("p", "carriers", 2)])},
    "rule": {"schemes": {"s": Scheme(fixed={"p": "random"})}},
    "set": {"schemes": {"s": Scheme(fixed={"p": "equal"}, set={"gain": 1})}},
    "solver": {"schemes": {"s": "search"}},
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_study_is_never_served(change, tmp_path):
    given = {"problem": water_filling, "vary": {"power": [1]}, "schemes": {"s": EQUAL}, "sites": 4}
    calo.study(**given, folder=tmp_path)
    given |= CHANGES[change]
    same(calo.study(**given, folder=tmp_path), calo.study(**given))
    assert len(list((tmp_path / "points").glob("*.json"))) == 2


def test_changed_code_data_and_weights_are_never_served(tmp_path, solved, monkeypatch):
    def run(problem, scheme):
        before = len(solved)
        calo.study(problem, None, {"s": scheme}, 3, folder=tmp_path / "study")
        return len(solved) - before

    problem, file = water_filling(), tmp_path / "scale.txt"
    for make in (shared, lambda share: Scheme(fixed={"p": [share, 1 - share, 0]})):
        assert [run(problem, make(share)) for share in (0.5, 0.5, 0.25)] == [1, 0, 1]
    assert [run(problem, Sharer(0.5)), run(problem, by_global)] == [0, 0]  # They do the same.
    monkeypatch.setitem(globals(), "SHARE", 0.75)
    assert run(problem, by_global) == 1
    assert [run(untrained(problem, seed), "net") for seed in (0, 0, 1)] == [1, 0, 1]

    def from_file(site, x):
        return float(file.read_text()) * x["p"][:, 0]

    reading = calo.Problem(
        "water", problem.parameters, problem.variables, from_file, sizes=problem.sizes
    )
    assert [file.write_text(text) and run(reading, EQUAL) for text in "112"] == [1, 0, 1]


def test_a_change_that_shows_at_one_site_of_many_is_solved_anew(tmp_path):
    site, bonus = {"gain": np.linspace(1, 2, 600).reshape(200, 3), "power": 1}, [0.0]
    plain = water_filling()

    def objective(site, x):
        return plain.objective(site, x) + bonus[0] * ((site["gain"][:, 0] - 1.1).abs() < 0.002)

    given = replace(plain, objective=objective), None, {"s": EQUAL}, site
    first = calo.study(*given, folder=tmp_path)
    bonus[0] = 1e-3
    gains = values(calo.study(*given, folder=tmp_path), "s") - values(first, "s")
    assert sorted(gains.round(9))[-2:] == [0, 1e-3]


def test_a_looser_bound_is_solved_anew_though_the_old_answers_still_meet_it(tmp_path):
    def problem(most):
        peak = calo.Constraint("peak", lambda site, x: x["p"], at_most=most)
        return water_filling(constraints=[peak])

    calo.study(problem(0.99), None, ["search"], 30, folder=tmp_path)
    same(*(calo.study(problem(1), None, ["search"], 30, folder=one) for one in (tmp_path, None)))


def test_a_kept_row_is_run_again_at_a_few_sites_even_if_its_scheme_draws(tmp_path):
    seen = []

    def drawing(site):
        seen.append(len(site["gain"]))
        shares = torch.rand(site["gain"].shape).double() + torch.tensor(np.random.random(3))
        return {"p": shares / shares.sum(1, keepdim=True)}

    state = torch.get_rng_state()
    first, again = (calo.study(water_filling(), None, [drawing], 200, 0, tmp_path) for _ in "12")
    same(first, again)
    assert seen == [200, 4, 4] and torch.equal(state, torch.get_rng_state())


def test_two_functions_that_agree_at_most_sites_keep_rows_of_their_own(tmp_path):
    def but_at(gain):
        def scheme(site):
            is_other = (site["gain"][:, :1] - gain).abs() < 0.01
            return {"p": torch.where(is_other, torch.eye(3)[0].double(), torch.eye(3)[1].double())}

        return scheme

    site = {"gain": np.linspace(1, 2, 600).reshape(200, 3), "power": 1}
    calo.study(water_filling(), None, {"a": but_at(1.1)}, site, folder=tmp_path)
    given = water_filling(), None, {"b": but_at(1.2)}, site
    same(calo.study(*given, folder=tmp_path), calo.study(*given))


def test_ctrl_c_keeps_what_is_finished(tmp_path, solved):
    stops = [4]

    def stopping(site):
        if site["power"][0] in stops:
            raise KeyboardInterrupt
        return best_carrier(site)

    with pytest.raises(KeyboardInterrupt):
        calo.study(water_filling(), VARY, {"s": stopping}, 4, folder=tmp_path)
    assert len(pd.read_csv(tmp_path / "table.csv")) == len(calo.Study.load(tmp_path).table) == 2
    stops.clear()
    study = calo.study(water_filling(), VARY, {"s": stopping}, 4, folder=tmp_path)
    assert solved[3:] == ["'s' at power = 4"]
    same(study, calo.study(water_filling(), VARY, {"s": best_carrier}, 4))


def test_a_call_that_fails_leaves_the_old_table_and_keeps_its_own_rows(tmp_path, solved):
    first = calo.study(water_filling(), VARY, {"s": EQUAL}, 4, folder=tmp_path)
    table = (tmp_path / "table.csv").read_bytes()
    with pytest.raises(ZeroDivisionError):
        schemes = {"s": EQUAL, "broken": lambda site: 1 / 0}
        calo.study(water_filling(scale=2), VARY, schemes, 4, folder=tmp_path)
    assert (tmp_path / "table.csv").read_bytes() == table
    same(calo.Study.load(tmp_path), first)
    solved.clear()
    calo.study(water_filling(scale=2), VARY, {"s": EQUAL}, 4, folder=tmp_path)
    assert len(solved) == 2


@pytest.mark.parametrize("name", ["table.csv", "study.json", "points"])
def test_nothing_is_written_through_a_link(name, tmp_path):
    folder, outside = tmp_path / "study", tmp_path / "outside"
    calo.study(water_filling(), None, {"s": EQUAL}, 2, folder=folder)
    (folder / name).rename(outside)
    (folder / name).symlink_to(outside)
    before = {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}
    with pytest.raises(calo.CaloError, match=f"{name} is a link"):
        calo.study(water_filling(), None, {"s": EQUAL}, 3, folder=folder)
    assert before == {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}


SCRIPT = """
import os, signal, sys
import calo
from experiments import best_carrier, with_floor

def mine(site):
    print("solved" * (len(site["power"]) == 6), flush=True)
    if site["power"][0] == 2 and "KILL" in os.environ:
        os.kill(os.getpid(), signal.SIGKILL)
    return best_carrier(site)

calo.study(with_floor(), {"power": [1, 2, 4]}, {"best": "search", "mine": mine}, 6, folder="kept")
"""


def test_a_killed_study_goes_on_to_the_same_table(tmp_path):
    def run(**more):
        env = os.environ | {"PYTHONPATH": str(ROOT / "tests")} | more
        command = [sys.executable, "-c", SCRIPT]
        return subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)

    assert run(KILL="1").returncode == -signal.SIGKILL
    assert len(calo.Study.load(tmp_path / "kept").table) == 3
    assert run().stdout.count("solved") == 2
    expected = calo.study(with_floor(), VARY, {"best": "search", "mine": best_carrier}, 6)
    same(calo.Study.load(tmp_path / "kept"), expected)


def test_a_damaged_point_is_solved_again_and_other_folders_are_left_alone(tmp_path, caplog):
    first = calo.study(water_filling(), VARY, [best_carrier], 3, folder=tmp_path / "a")
    next((tmp_path / "a" / "points").glob("*.json")).write_text('{"format": "calo-st')
    with pytest.raises(calo.CaloError, match="is damaged"):
        calo.Study.load(tmp_path / "a")
    same(calo.study(water_filling(), VARY, [best_carrier], 3, folder=tmp_path / "a"), first)
    assert "solved again" in caplog.text

    index = json.loads((file := tmp_path / "a" / "study.json").read_text())
    for change, message in (
        ({"format_version": 99}, "newer calo"),
        ({"files": ["../study"]}, "outside points"),
        ({"files": index["files"][1:]}, "is damaged"),
        ({"outline": {}}, "is damaged"),
    ):
        file.write_text(json.dumps(index | change))
        with pytest.raises(calo.CaloError, match=message):
            calo.Study.load(tmp_path / "a")
    (tmp_path / "table.csv").write_text("mine")
    with pytest.raises(calo.CaloError, match="something else than a study"):
        calo.study(water_filling(), VARY, [best_carrier], 3, folder=tmp_path)
    assert (tmp_path / "table.csv").read_text() == "mine"


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_folder_opens_whole_and_can_be_gone_on_with(version, tmp_path):
    folder = shutil.copytree(DATA / f"study_v{version}", tmp_path / "study")
    files = {file: file.read_bytes() for file in (folder / "points").iterdir()}
    stored, study = pd.read_csv(folder / "table.csv"), calo.Study.load(folder)
    assert len(study.table) == 6 and (study.table["feasible_fraction"] < 1).any()
    vary, sites = {"min_rate_bps_hz": [0.1, 1, 3]}, folder / "sites.csv"
    again = calo.study("multicell_qos", vary, ["fixed_point", "slsqp"], sites, folder=folder)
    for name in ("mean", "low", "difference_high", "feasible_fraction"):
        assert np.allclose(study.table[name], stored[name], equal_nan=True)
        assert np.allclose(again.table[name], stored[name], atol=1e-4, equal_nan=True)
    assert all(file.read_bytes() == content for file, content in files.items())


@pytest.mark.parametrize("part", ["objective", "scheme's function"])
def test_a_worker_that_sees_another_problem_is_refused(part, tmp_path, monkeypatch):
    (tmp_path / "my_settings.py").write_text("LEVEL = 1.0\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "my_settings", raising=False)
    import my_settings

    my_settings.LEVEL = 0.5
    problem = calo.Problem(
        "link",
        [calo.Parameter("gain", calo.Exponential())],
        [calo.Real("p", (), 0, 1)],
        lambda site, x: site["gain"] * x["p"] * (my_settings.LEVEL if part == "objective" else 1),
    )
    level = {"objective": lambda site: {"p": site["gain"].clamp(max=1)}}.get(
        part, lambda site: {"p": site["gain"].clamp(max=my_settings.LEVEL)}
    )
    with (
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
        pytest.raises(calo.CaloError, match=f"worker saw another problem.*{part}"),
    ):
        calo.study(problem, None, {"s": level}, 20, folder=tmp_path / "study", workers=pool)
    assert not (tmp_path / "study" / "points").exists()


def test_the_manuals_example_for_submitit_runs_with_its_time_limit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"))
    blocks = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs" / "studies.md").read_text())
    (example,) = (block for block in blocks if "submitit" in block)
    problem, vary, schemes = water_filling(), {"power": [2]}, {"s": EQUAL}
    exec(example, names := {"calo": calo, "problem": problem, "vary": vary, "schemes": schemes})
    assert names["executor"]._executor.parameters["timeout_min"] > 5
    same(names["study"], calo.study(problem, vary, schemes))


EXECUTORS = {
    "joblib": lambda folder: 2,
    "threads": lambda folder: ThreadPoolExecutor(3),
    "processes": lambda folder: ProcessPoolExecutor(1, get_context("spawn")),
    "submitit": lambda folder: submitit.DebugExecutor(folder),
}


@pytest.mark.parametrize("name", EXECUTORS)
def test_the_numbers_are_the_same_with_any_workers(name, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"))
    schemes = {
        "best": Scheme(restarts=2),
        "zf": Scheme(fixed={"w": "zf"}, restarts=2),
        "random": Scheme(fixed={"phase": "random", "w": lambda _: np.ones((4, 3, 2)) / 3**0.5}),
    }
    given, executor = (
        (surface(), {"elements": [2, 3]}, schemes, 4),
        EXECUTORS[name](tmp_path / "jobs"),
    )
    same(calo.study(*given, folder=tmp_path, workers=executor), calo.study(*given))
    getattr(executor, "shutdown", int)()

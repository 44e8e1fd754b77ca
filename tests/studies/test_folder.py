import json
import os
import shutil
import signal
import subprocess
import sys
import types
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
import submitit
import torch
from conftest import DATA, ROOT, untrained
from experiments import EQUAL, best_carrier, surface, water_filling, with_floor
from scipy import stats

import calo
from calo import Scheme
from calo.studies import workers
from calo.studies.fingerprint import fingerprint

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


def with_threshold(level):
    """Its change shows at hardly any site."""
    problem = water_filling()
    objective = lambda site, x: problem.objective(site, x).clamp(max=level)  # noqa: E731
    return calo.Problem(
        "water", problem.parameters, problem.variables, objective, sizes=problem.sizes
    )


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
    assert len(list((tmp_path / "points").iterdir())) == 2


def test_changed_code_data_and_weights_are_never_served(tmp_path, solved, monkeypatch):
    def run(problem, scheme):
        before = len(solved)
        calo.study(problem, None, {"s": scheme}, 3, folder=tmp_path / "study")
        return len(solved) - before

    problem, file = water_filling(), tmp_path / "scale.txt"
    for make in (shared, Sharer, lambda share: Scheme(fixed={"p": [share, 1 - share, 0]})):
        assert [run(problem, make(share)) for share in (0.5, 0.5, 0.25)] == [1, 0, 1]
    assert [run(problem, by_global), run(problem, by_global)] == [1, 0]
    monkeypatch.setitem(globals(), "SHARE", 0.25)
    assert run(problem, by_global) == 1
    assert [run(with_threshold(level), EQUAL) for level in (50, 50, 60)] == [1, 0, 1]
    assert [run(untrained(problem, seed), "net") for seed in (0, 0, 1)] == [1, 0, 1]

    def from_file(site, x):
        return float(file.read_text()) * x["p"][:, 0]

    reading = calo.Problem(
        "water", problem.parameters, problem.variables, from_file, sizes=problem.sizes
    )
    assert [file.write_text(text) and run(reading, EQUAL) for text in "112"] == [1, 0, 1]


def test_a_fingerprint_sees_what_code_reads():
    def reader(thing):
        return lambda: thing.value

    def module(value):
        found = types.ModuleType("mine")
        found.value = value
        return found

    def layer(value):
        found = torch.nn.Linear(1, 1, bias=False)
        torch.nn.init.constant_(found.weight, value)
        return found

    makers = [
        module,
        layer,
        stats.norm,
        np.random.default_rng,
        lambda value: type("Settings", (), {"value": value}),
        lambda value: types.SimpleNamespace(value={value, "text"}),
        lambda value: pd.DataFrame({"a": [0] * 99 + [value] + [0] * 99}),
        lambda value: torch.no_grad()(lambda: value),
        lambda value: torch.tensor([value * 1j]).conj(),
    ]
    for make in makers:
        one, again, other = (fingerprint(reader(make(value))) for value in (1, 1, 2))
        assert one == again != other, make


def test_ctrl_c_keeps_what_is_finished_though_a_scheme_counts_its_calls(tmp_path):
    calls = []

    def counted(site):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return best_carrier(site)

    with pytest.raises(KeyboardInterrupt):
        calo.study(water_filling(), VARY, {"s": counted}, 4, folder=tmp_path)
    assert len(pd.read_csv(tmp_path / "table.csv")) == len(calo.Study.load(tmp_path).table) == 2
    for _ in range(2):
        study = calo.study(water_filling(), VARY, {"s": counted}, 4, folder=tmp_path)
    same(study, calo.study(water_filling(), VARY, {"s": best_carrier}, 4))
    assert len(calls) == 4


SCRIPT = """
import os, signal, sys
import calo
from experiments import best_carrier, with_floor

def mine(site):
    print("solved", flush=True)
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
    next((tmp_path / "a" / "points").iterdir()).write_text('{"format": "calo-st')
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


def test_a_folder_of_version_1_opens_whole(tmp_path, solved):
    folder = shutil.copytree(DATA / "study_v1", tmp_path / "study")
    stored, study = pd.read_csv(folder / "table.csv"), calo.Study.load(folder)
    assert len(study.table) == 6 and (study.table["feasible_fraction"] < 1).any()
    for name in ("mean", "low", "difference_high", "feasible_fraction"):
        assert np.allclose(study.table[name], stored[name], equal_nan=True)
    vary, sites = {"min_rate_bps_hz": [0.1, 1, 3]}, folder / "sites.csv"
    same(calo.study("multicell_qos", vary, ["fixed_point", "slsqp"], sites, folder=folder), study)
    assert not solved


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

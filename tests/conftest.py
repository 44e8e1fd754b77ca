import atexit
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import pytest
import torch
from hypothesis import settings

import calo
from calo.core.problem import named_scenario
from calo.evaluation import quality
from calo.files.conf import read_conf
from calo.learning.data import SiteData
from calo.learning.trainer import new_learner
from calo.networks.recipe import Recipe

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
EXAMPLE = ROOT / "examples" / "sites.csv"
TINY = ["model=4x16", "model.epochs=2", "data.train_sites=400", "data.test_sites=40"]

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("quick")
quality.LEAST_SITES = 8  # Hundreds of tests fit for a few steps, and do not read the gaps.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["XDG_CACHE_HOME"] = _cache = tempfile.mkdtemp(prefix="calo-tests-")
atexit.register(shutil.rmtree, _cache, ignore_errors=True)


def pytest_collection_modifyitems(items):
    slow = (ROOT / "tests" / "slow.txt").read_text().splitlines()
    for item in (item for item in items if item.nodeid.removeprefix("tests/") in slow):
        item.add_marker("slow")


def python(*arguments, cwd, code=0):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=cwd, capture_output=True, text=True
    )
    assert done.returncode == code, done.stderr
    return done


def train(*overrides, cwd, code=0):
    return python("-m", "calo.train", *overrides, cwd=cwd, code=code)


def untrained(problem, seed=0, candidates=2, stages=2):
    recipe = Recipe.of(read_conf("model/base") | {"width": 8, "depth": 2, "candidates": candidates})
    source = named_scenario(problem, None)
    data = SiteData(problem, recipe, source, sites=100, validation_fraction=0.2, seed=0)
    policy = new_learner(data, seed).policy.eval()
    policy.kept_stages = min(stages, policy.stage_count)
    return calo.LearnedSolver(policy)


def tensors(frame):
    """The site and the allocation in a table of double-RIS results."""
    frame = frame.assign(min_spacing_m=frame.get("min_spacing_m", 0.0))
    problem = calo.get_problem()
    site = {p.name: torch.tensor(frame[p.name].to_numpy(float)) for p in problem.parameters}
    return site, {
        b.name: torch.tensor(frame[list(b.parts)].to_numpy(float)) for b in problem.budgets
    }


@pytest.fixture(scope="session")
def link():
    return calo.get_problem("double_ris")


@pytest.fixture(scope="session")
def best_known():
    return pd.read_csv(DATA / "best_known.csv")


@pytest.fixture
def sites():
    return pd.read_csv(EXAMPLE, dtype={"id": str})

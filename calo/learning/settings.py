"""A run's config, checked and turned into the objects that the run needs."""

import hashlib
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from calo.core.batch import Batch
from calo.core.checks import check_budgets
from calo.core.errors import CaloError, require_choice, require_count
from calo.core.problem import Problem
from calo.core.scenario import Scenario, named_scenario, scenarios_to_test, stream
from calo.files.conf import read_conf
from calo.files.sites import read_sites
from calo.problems import get_problem, problem_file
from calo.solvers.recipe import Recipe

_SECTIONS = ["problem", "model", "data", "scenarios", "seed", "threads"]


@dataclass
class Settings:
    """`config` has absolute paths, so that a run resumes from any folder."""

    config: dict[str, Any]
    problem: Problem
    recipe: Recipe
    source: Scenario | Batch
    tests: dict[str, Batch]
    file_hashes: dict[str, str]


def check_settings(config: dict[str, Any]) -> Settings:
    data, options = dict(config["data"]), dict(config["problem"])
    for key in config:
        require_choice("setting", key, _SECTIONS)
    for key in data:
        require_choice("data setting", key, read_conf("data/base"))
    require_count("seed", config["seed"], least=0)
    require_count("threads", config["threads"])
    require_count("data.seed", data["seed"], least=0)
    require_count("data.test_sites", data["test_sites"])
    recipe = Recipe.of(config["model"])

    name, hashes = str(options.pop("name")), {}
    problem = _with_scenarios(get_problem(name, **options), config["scenarios"])
    if location := problem_file(name):
        path, variable = location
        name, hashes["problem"] = f"{path.resolve()}:{variable}", _hash(path)

    default_tests = scenarios_to_test(problem)  # This also checks every scenario.
    entries = default_tests if data["test"] is None else data["test"]
    entries = entries if isinstance(entries, list) else [entries]
    data["train"], *data["test"] = (_absolute(problem, e) for e in [data["train"], *entries])
    source, tests = _source(problem, data["train"]), _test_sites(problem, data)
    for number, entry in enumerate([data["train"], *data["test"]]):
        if _is_file(problem, entry):
            hashes[f"sites {number}"] = _hash(Path(entry))

    data["cache"] = data["cache"] and str(Path(str(data["cache"])).resolve())
    config = config | {"data": data, "problem": {"name": name, **options}}
    return Settings(config, problem, recipe, source, tests, hashes)


def _with_scenarios(problem: Problem, changes: dict[str, Any]) -> Problem:
    scenarios = dict(problem.scenarios or {"default": {}})
    for name, specs in changes.items():
        scenarios[name] = {**scenarios.get(name, {}), **specs}
    return replace(problem, scenarios=scenarios)


def _is_file(problem: Problem, entry: Any) -> bool:
    """Whether an entry of data.train or data.test names a site file, rather than a scenario."""
    return isinstance(entry, str) and entry not in problem.scenarios and bool(Path(entry).suffix)


def _absolute(problem: Problem, entry: Any) -> Any:
    return str(Path(entry).resolve()) if _is_file(problem, entry) else entry


def _source(problem: Problem, entry: Any) -> Scenario | Batch:
    if _is_file(problem, entry):
        return read_sites(problem, entry).site
    return named_scenario(problem, entry)


def _test_sites(problem: Problem, data: dict[str, Any]) -> dict[str, Batch]:
    """By a label that can stand in a file's name."""
    if not data["test"]:
        raise CaloError("data.test is empty. Name at least one scenario or site file.")
    tests = {}
    for entry in data["test"]:
        source = _source(problem, entry)
        name = source.name if isinstance(source, Scenario) else Path(entry).stem
        label = re.sub(r"[^\w.-]", "_", name)
        if label in tests:
            raise CaloError(f"data.test has two entries called {label!r}. Rename one.")
        if isinstance(source, Scenario):
            source = source.draw(data["test_sites"], stream(data["seed"], f"test sites {label}"))
        check_budgets(problem, source)
        tests[label] = source
    return tests


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()

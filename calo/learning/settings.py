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
from calo.problems import get_problem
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

    name = str(options.pop("name"))
    problem = get_problem(name, **options)
    changed = {
        key: {**problem.scenarios.get(key, {}), **specs}
        for key, specs in config["scenarios"].items()
    }
    problem = replace(problem, scenarios={**(problem.scenarios or {"default": {}}), **changed})
    usable = scenarios_to_test(problem)  # This also checks every scenario.
    hashes = {}
    stem, suffix, variable = name.rpartition(".py")
    if suffix:
        hashes["problem"] = _hash(Path(stem + suffix))
        name = f"{Path(stem + suffix).resolve()}{variable}"

    def source_of(entry: Any, role: str) -> tuple[Any, Scenario | Batch]:
        if entry is None or entry in problem.scenarios or not Path(str(entry)).suffix:
            return entry, named_scenario(problem, entry)
        site = read_sites(problem, str(entry)).site
        hashes[role] = _hash(Path(entry))
        return str(Path(entry).resolve()), site

    data["train"], source = source_of(data["train"], "train")
    entries = data["test"] if isinstance(data["test"], list) else [data["test"]]
    entries = usable if data["test"] is None else entries
    data["test"], tests = [], {}
    for number, entry in enumerate(entries):
        entry, test = source_of(entry, f"test {number}")
        label = re.sub(
            r"[^\w.-]", "_", test.name if isinstance(test, Scenario) else Path(entry).stem
        )
        if label in tests:
            raise CaloError(f"data.test has two entries called {label!r}. Rename one.")
        if isinstance(test, Scenario):
            test = test.draw(data["test_sites"], stream(data["seed"], f"test sites {label}"))
        check_budgets(problem, test)
        data["test"].append(entry)
        tests[label] = test
    if not tests:
        raise CaloError("data.test is empty. Name at least one scenario or site file.")
    data["cache"] = data["cache"] and str(Path(str(data["cache"])).resolve())
    config = config | {"data": data, "problem": {"name": name, **options}}
    return Settings(config, problem, recipe, source, tests, hashes)


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()

"""A model's folder: safetensors weights and a JSON description. Loading runs no stored code."""

import hashlib
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

from calo.core.errors import CaloError
from calo.core.problem import Problem, declared
from calo.files.atomic import replacing
from calo.files.formats import read_document, write_document
from calo.problems import built_in, get_problem
from calo.solvers.network import Scaling
from calo.solvers.policy import Policy
from calo.solvers.recipe import Recipe

DESCRIPTION, WEIGHTS = "model.json", "weights.safetensors"


def save_policy(policy: Policy, folder: Path) -> None:
    problem = policy.problem
    weights = safetensors.torch.save({k: v.contiguous() for k, v in policy.state_dict().items()})
    content: dict[str, Any] = {
        "problem": {"name": problem.name, "settings": dict(problem.settings), **_outline(problem)},
        "recipe": asdict(policy.recipe),
        "scaling": asdict(policy.scaling),
        "ranges": policy.ranges,
    }
    content["sha256"] = _checksum(content, weights)
    with replacing(folder / DESCRIPTION) as description, replacing(folder / WEIGHTS) as draft:
        draft.write_bytes(weights)
        write_document(description, "model", content)


def load_policy(folder: Path, problem: Problem | str | None = None) -> Policy:
    """The model in `folder`, or in its `model` subfolder if it is a run's."""
    folder = folder / "model" if (folder / "model" / DESCRIPTION).is_file() else folder
    if not (folder / DESCRIPTION).is_file():
        raise CaloError(
            f"{folder} is not a saved model: that is a folder with {DESCRIPTION} and {WEIGHTS}, "
            "such as model/ in a finished run."
        )
    content = read_document(folder / DESCRIPTION, "model")
    try:
        weights = (folder / WEIGHTS).read_bytes()
    except OSError as error:
        raise CaloError(
            f"The model in {folder} is damaged: {WEIGHTS}: {error.strerror}."
        ) from error
    if content.pop("sha256", None) != _checksum(content, weights):
        raise CaloError(
            f"The model in {folder} is damaged: its files were cut, edited or mixed with another "
            "model's. Copy it again, or train it again."
        )
    problem = _problem_for(content["problem"], problem, folder)
    scaling = Scaling(**content["scaling"])
    ranges = {name: (low, high) for name, (low, high) in content["ranges"].items()}
    with torch.random.fork_rng(devices=[]):
        policy = Policy(problem, Recipe.of(content["recipe"]), scaling, ranges)
    try:
        policy.load_state_dict(safetensors.torch.load(weights))
        if scaling.parameters is None and problem.features is None:
            raise RuntimeError("it was trained on features that the problem no longer has")
    except (RuntimeError, safetensors.SafetensorError) as error:
        raise CaloError(f"The model in {folder} does not fit the problem: {error}") from error
    return policy.eval()


def _problem_for(saved: dict[str, Any], given: Problem | str | None, folder: Path) -> Problem:
    name = saved["name"]
    if name in built_in() and given in (None, name):
        problem = get_problem(name, **saved["settings"])
    elif given is None and name not in declared:
        raise CaloError(
            f"The model in {folder} is for the problem {name!r}, which is not built in. Give its "
            "declaration too: --problem FILE.py, or calo.load(folder, problem)."
        )
    else:
        problem = declared[name] if given is None else get_problem(given)
        if (
            isinstance(given, str)
            and problem.name == name
            and problem.settings != saved["settings"]
        ):
            problem = get_problem(given, **saved["settings"])
    if problem.name != name:
        raise CaloError(f"The model in {folder} is for the problem {name!r}, not {problem.name!r}.")
    for key, value in _outline(problem).items():
        if saved[key] != value:
            raise CaloError(
                f"The model in {folder} was trained with the {key} {saved[key]}, but the problem "
                f"now has {value}. Train it again."
            )
    return problem


def _outline(problem: Problem) -> dict[str, Any]:
    """What must not change between training and use."""
    sizes = dict.fromkeys(problem._size_names, 1)
    return {
        "parameters": {p.name: list(p.shape) for p in problem.parameters},
        "budgets": [[budget.name, budget.logits(sizes)] for budget in problem.budgets],
        "goal": "maximize" if problem.maximize else "minimize",
    }


def _checksum(content: dict[str, Any], weights: bytes) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode() + weights).hexdigest()

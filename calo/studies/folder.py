"""A study's folder: each finished cell in a file of its own, and the table.

`points/NAME.json` holds a cell's outcome. Its name is a checksum of the problem, the model, the
scheme, the sites and the seed, so a cell in which any of these changed has no file.
`study.json` lists the points, the schemes and the files of the last call.
"""

import logging
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from calo.analysis.key import functions_of
from calo.core.batch import Batch, take
from calo.core.errors import CaloError
from calo.core.problem import Problem, space_at
from calo.core.scenario import scattered
from calo.files.stored.formats import Document, read_document, write_document
from calo.hidden.reduction import as_declared, posterior_of, reduction_of
from calo.studies.fingerprint import fingerprint
from calo.studies.measuring import Outcome
from calo.studies.points import Cell

log = logging.getLogger(__name__)
INDEX, TABLE, POINTS = "study.json", "table.csv", "points"


class Folder:
    """The files of these cells.

    A scheme's function may change what it reads, as by counting its calls. The index therefore
    keeps each checksum that a study left behind, as an alias of the one that it began with.
    """

    def __init__(self, path: Path, cells: Sequence[Cell]) -> None:
        self.path, self.cells, self.aliases = path, cells, dict[str, str]()
        if (path / INDEX).exists():
            self.aliases = read_index(path)["aliases"]
        elif path.is_file() or (path / TABLE).exists():
            raise CaloError(f"{path} holds something else than a study. Choose another folder.")
        self.code = {cell: self.aliases.get(own, own) for cell, own in _code(cells).items()}
        drawn = {id(cell.drawn): cell.drawn for cell in cells}
        sites, self.names = {key: fingerprint(own) for key, own in drawn.items()}, {}
        behaviour = cache(lambda problem, key: _behaviour(problem, drawn[key][0].site))
        for cell in cells:
            parts = sites[id(cell.drawn)], behaviour(cell.subject.problem, id(cell.drawn))
            own = dict(sorted(cell.values.items())), cell.steps, cell.seed
            self.names[cell] = fingerprint((self.code[cell], *parts, *own))

    def finished(self, cell: Cell) -> Outcome | None:
        if not _file(self.path, self.names[cell]).exists():
            return None
        try:
            return read_outcome(self.path, self.names[cell])
        except CaloError as error:
            if "newer calo" in str(error):
                raise
            log.warning("%s It is solved again.", error)
            return None

    def keep(self, cell: Cell, outcome: Outcome) -> None:
        values = outcome.objective
        content = {
            "objective": np.where(np.isnan(values), None, values).tolist(),  # type: ignore[call-overload]
            "error": np.nan_to_num(outcome.error).tolist() if outcome.error.any() else None,
            "notes": outcome.notes.tolist() if (outcome.notes != "").any() else None,
            "seconds": outcome.seconds,
        }
        write_document(_file(self.path, self.names[cell]), "study-point", content)

    def write_index(self, outline: Document, cells: Sequence[Cell]) -> None:
        """Describe the study, whose rows are these cells."""
        now = _code(self.cells)
        self.aliases |= {now[cell]: own for cell, own in self.code.items() if now[cell] != own}
        content = {"outline": outline, "files": [self.names[cell] for cell in cells]}
        write_document(self.path / INDEX, "study", content | {"aliases": self.aliases})


def read_index(path: Path) -> Document:
    if not (path / INDEX).is_file():
        raise CaloError(f"{path} is not a study's folder: it has no {INDEX}.")
    index = read_document(path / INDEX, "study")
    for key, kind in (("outline", dict), ("files", list), ("aliases", dict)):
        if not isinstance(index.get(key), kind):
            raise CaloError(f"{path / INDEX} is damaged: it lacks {key!r}.")
    return index


def read_outcomes(path: Path, index: Document) -> list[Outcome | None]:
    """The outcome of each of the index's files, or None where the study was stopped before it."""
    names = [str(name) for name in index["files"]]
    if not all(name.isalnum() for name in names):
        raise CaloError(f"{path / INDEX} is damaged: it names a file outside {POINTS}.")
    return [read_outcome(path, name) if _file(path, name).exists() else None for name in names]


def read_outcome(path: Path, name: str) -> Outcome:
    content = read_document(file := _file(path, name), "study-point")
    try:
        objective = np.array(content["objective"], float)
        error = np.array(content["error"] or np.zeros(len(objective)), float)
        notes = np.array([str(one) for one in content["notes"] or [""] * len(objective)], object)
        if not (objective.size and objective.shape == error.shape == notes.shape):
            raise ValueError("its lists differ in length")
        return Outcome(objective, error, notes, float(content["seconds"]))
    except (KeyError, TypeError, ValueError) as fault:
        raise CaloError(f"{file} is damaged: {fault}.") from fault


def _file(path: Path, name: str) -> Path:
    return path / POINTS / f"{name}.json"


def _code(cells: Sequence[Cell]) -> dict[Cell, str]:
    """A checksum of each cell's problem, model and scheme, as they are now."""

    @cache
    def of_subject(subject: Any) -> str:
        problem = subject.problem
        return fingerprint((as_declared(problem), subject.policy or posterior_of(problem)))

    of_scheme = cache(fingerprint)
    return {cell: fingerprint((of_subject(cell.subject), of_scheme(cell.scheme))) for cell in cells}


@torch.no_grad()
def _behaviour(problem: Problem, site: Batch) -> str:
    """A checksum of the functions' values at two sites, which also shows a file that they read."""
    reduction, site, found = reduction_of(problem), take(site, slice(2)), list[Any]()
    problem = reduction.whole if reduction else problem
    with suppress(Exception):  # The solver words that.
        space = space_at(problem, site)
        logits = torch.from_numpy(2 * scattered(space.sites * space.width) - 1)
        values = space.decode(logits.reshape(space.sites, -1), relaxed=True)
        found += (function(dict(site), dict(values)) for _, function in functions_of(problem))
    # Six digits, since the last ones may differ between machines.
    flat = (one.flatten().tolist() for one in found if isinstance(one, Tensor))
    return fingerprint([[f"{number:.5e}" for number in numbers] for numbers in flat])

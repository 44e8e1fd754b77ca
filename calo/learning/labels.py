"""Solvers' answers for a set of sites, through a cache that parallel jobs share."""

import hashlib
import inspect
import io
import logging
from functools import partial
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np
import torch
from filelock import FileLock

import calo
from calo.analysis.probes import probe_values
from calo.constraints.anchor import anchor_at
from calo.constraints.proof import declared_impossible
from calo.core.batch import Batch, take
from calo.core.deadline import is_limited
from calo.core.problem import Problem, margins_at, space_at
from calo.core.solution import Solution
from calo.core.state import seeded_logits
from calo.files.atomic import replacing
from calo.hidden.reduction import as_declared, as_learned, prepared
from calo.solvers.dispatch import allocate

log = logging.getLogger(__name__)
_FORMAT = "calo-labels 2"
_DIGEST_BYTES = 32


def solved(problem: Problem, solver: str, site: Batch, cache: Path | None) -> Solution:
    """A solver's allocations and bounds, computed once for all jobs that use `cache`."""
    if cache is None or is_limited():  # What may be cut short must not serve another job.
        return allocate(problem, solver, site)
    cache.mkdir(parents=True, exist_ok=True)
    path = cache / f"{_key(as_learned(problem), solver, prepared(problem, site))}.labels"
    with FileLock(path.with_suffix(".lock")):
        if path.exists():
            stored = path.read_bytes()
            digest, body = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
            if digest == hashlib.sha256(body).digest():
                return _unpack(body)
            log.warning("The cache entry %s is damaged. Rebuilding it.", path)
        body = _pack(allocate(problem, solver, site))
        with replacing(path) as draft:
            draft.write_bytes(hashlib.sha256(body).digest() + body)
    # Also from the stored form, so that a job's result never depends on who filled the cache.
    return _unpack(body)


def _pack(solution: Solution) -> bytes:
    arrays: dict[str, Any] = {
        f"values/{name}": values.numpy() for name, values in solution.allocation.items()
    }
    if solution.bound is not None:
        arrays["bound"] = solution.bound.numpy()
    np.savez(body := io.BytesIO(), **{name: array.copy("C") for name, array in arrays.items()})
    return body.getvalue()


def _unpack(body: bytes) -> Solution:
    tensors = {name: torch.from_numpy(array) for name, array in np.load(io.BytesIO(body)).items()}
    bound = tensors.pop("bound", None)
    return Solution({name.removeprefix("values/"): value for name, value in tensors.items()}, bound)


def _key(problem: Problem, solver: str, site: Batch) -> str:
    """A hash of the sites, the settings, the code, and how the problem behaves on a probe."""
    settings = sorted(problem.settings.items())
    versions = torch.__version__, np.__version__
    digest = hashlib.sha256(repr((_FORMAT, problem.name, settings, solver, versions)).encode())
    sources = sorted(Path(calo.__file__).parent.rglob("*.py"))
    functions = (
        as_declared(problem).objective,
        problem.solvers.get(solver),
        *(c.function for c in as_declared(problem).constraints),
    )
    sources += [path for function in functions for path in _source(function)]
    for path in sources:
        digest.update(path.read_bytes())

    # The probe catches changes that no hashed file shows, such as a constant read from elsewhere.
    some = take(site, slice(64))
    space = space_at(problem, site)
    probed = [*space.decode(seeded_logits(1, space.width).expand(space.sites, -1)).values()]
    probed += probe_values(problem, some).values()
    if problem.constraints:
        margins = margins_at(problem, site)
        probed += [margins.bound, margins.weight.sign(), margins.equal]
        probed += [declared_impossible(problem, site)]
        probed += anchor_at(problem, some).values() if problem.anchor else []
    for values in (*site.values(), *probed):
        digest.update(repr(tuple(values.shape)).encode() + values.detach().numpy().tobytes())
    return digest.hexdigest()[:32]


def _source(function: object) -> list[Path]:
    while isinstance(function, partial):
        function = function.func
    code = getattr(inspect.unwrap(function) if callable(function) else None, "__code__", None)
    paths = [Path(code.co_filename)] if isinstance(code, CodeType) else []
    return [path for path in paths if path.is_file()]

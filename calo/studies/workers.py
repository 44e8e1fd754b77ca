"""Running cells here, in joblib's processes, or on any executor."""

import functools
import pickle
import threading
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Number
from typing import Any

import cloudpickle

from calo.core.errors import CaloError, import_extra, require_count
from calo.hidden.reduction import as_declared
from calo.problems import as_built_in
from calo.studies.measuring import Outcome, Progress, measure
from calo.studies.points import Cell

_FIRST_WAIT_S, _LONGEST_WAIT_S = 0.005, 0.5
_alone = threading.Lock()  # torch's settings, and what is known of a problem, are the process's.
_loaded = functools.lru_cache(32)(pickle.loads)  # So a process builds each problem once.


def check_workers(workers: Any) -> None:
    if isinstance(workers, Number):
        require_count("workers", workers)
    elif not hasattr(workers, "submit"):
        raise CaloError(f"workers must be a number or an executor, not {type(workers).__name__}.")


def outcomes(
    cells: Sequence[Cell], workers: Any, on_progress: Progress
) -> Generator[tuple[Cell, Outcome], None, None]:
    """Each cell with its outcome, as they finish. Only cells that run here report progress."""
    if workers == 1 or not cells:
        yield from ((cell, measure(cell, on_progress)) for cell in cells)
        return
    packed = functools.cache(_packed)  # Plain pickle, which executors use, refuses lambdas.
    apart: Any = {"subject": None, "scheme": None}
    tasks = (
        (number, packed(cell.subject), packed(cell.scheme), _packed(replace(cell, **apart)))
        for number, cell in enumerate(cells)
    )
    if isinstance(workers, Number):
        joblib = import_extra("joblib", "joblib")
        pool = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1)
        finished = pool(joblib.delayed(_work)(*task) for task in tasks)
    else:
        finished = _as_finished(workers, tasks)
    try:
        yield from ((cells[number], outcome) for number, outcome in finished)
    finally:
        finished.close()


def _packed(thing: Any) -> bytes:
    try:
        return cloudpickle.dumps(thing)
    except (TypeError, pickle.PicklingError) as error:
        raise CaloError(f"The study cannot be sent to workers: {error}. Use workers=1.") from error


def _work(number: int, subject: bytes, scheme: bytes, cell: bytes) -> tuple[int, Outcome]:
    with _alone:
        own = replace(pickle.loads(cell), subject=_loaded(subject), scheme=_loaded(scheme))
        if own.subject.built_in:
            as_built_in(as_declared(own.subject.problem))
        return number, measure(own)


def _as_finished(executor: Any, tasks: Iterator[tuple]) -> Iterator[tuple[int, Outcome]]:
    """The results, by asking each job: submitit's are no futures that Python can wait for."""
    jobs, wait_s = list[Any](), _FIRST_WAIT_S
    try:
        jobs += (executor.submit(_work, *task) for task in tasks)
        while jobs:
            done = [job for job in jobs if job.done()]
            time.sleep(0 if done else (wait_s := min(1.2 * wait_s, _LONGEST_WAIT_S)))
            for job in done:
                jobs.remove(job)
                yield job.result()
                wait_s = _FIRST_WAIT_S
    finally:
        for job in jobs:
            with suppress(Exception):  # It may have ended since.
                job.cancel()

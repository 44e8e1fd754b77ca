"""Building an export and checking it against torch, to call it or to write it."""

import logging
import statistics
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch

from calo.core.batch import Batch
from calo.core.errors import Mismatch
from calo.core.problem import Problem
from calo.core.sizes import SeveralSizes
from calo.export.agreement import SITES, require_agreement, require_true_reports, trial_sites
from calo.export.answer import Answer
from calo.export.c import CODES, MOST_STACK_BYTES, Form, Source, to_c
from calo.export.compiled import CompiledSizes, CompiledSolver, InTorch
from calo.export.flat import flat_sites
from calo.export.method import Method
from calo.export.samples import Run, samples
from calo.files.atomic import replacing
from calo.graph.c.batches import BRIEF_S, RowFunction
from calo.graph.c.build import (
    FAST,
    QUICK_TO_BUILD,
    Command,
    find_compiler,
    require_compiler,
    why_unusable,
)
from calo.hidden.reduction import reduction_of
from calo.solvers.engine import require_sound_build
from calo.solvers.uncertain import first_draws

log = logging.getLogger(__name__)
# With the export's folder on the include path, a header of such a name hides the system's.
_SYSTEM_HEADERS = """assert complex ctype errno features fenv float limits link locale math memory
search signal stddef stdint stdio stdlib string strings threads time unistd values"""
_SITES_TO_ITERATE = 20
_SITES_TO_SCORE = 5  # Under hidden parameters, where each takes thousands of draws.
_SMALL_STACK_BYTES = 100_000  # A thread has 128 KiB under musl, and 512 KiB on macOS.


def compile_method(method: Method, sizes: SeveralSizes | None) -> CompiledSolver | CompiledSizes:
    require_compiler()
    source = to_c(method, "model", sizes)
    try:
        runs: list = [checked(method, source, form) for form in source.forms]
    except Mismatch as error:
        log.warning("The solver runs in torch, and slowly, as it was not compiled: %s", error)
        runs = [InTorch(method, form.sizes) for form in source.forms]
    pairs = zip(source.forms, runs, strict=True)
    solvers = [CompiledSolver(method, form.sizes, run) for form, run in pairs]
    return solvers[0] if len(solvers) == 1 else CompiledSizes(solvers)


def export_c(method: Method, path: Path, sizes: SeveralSizes | None) -> None:
    source = to_c(method, path.stem, sizes)
    files = c_files(method, source, path)
    if (needed := source.facts["program"].workspace_bytes) > _SMALL_STACK_BYTES:
        place = "the stack, which a thread may lack" if needed <= MOST_STACK_BYTES else "malloc"
        message = "%s_solve takes %d KiB from %s. %s_solve_with takes them from you."
        log.warning(message, path.stem, needed // 1024, place, path.stem)
    write_together(files)


def c_files(method: Method, source: Source, path: Path) -> dict[Path, str]:
    """The texts of this C file and its header, checked against torch if there is a compiler."""
    compiler, known = find_compiler(), []
    if obstacle := why_unusable(compiler) if compiler else "No C compiler was found.":
        log.warning("%s was not checked against torch. %s", path.name, obstacle)
    for form in source.forms:
        run: Run = InTorch(method, form.sizes)
        if not obstacle:
            run = checked(method, source, form, QUICK_TO_BUILD)
        known.append(samples(method, form.sizes, run))
    if path.stem in _SYSTEM_HEADERS.split():
        log.warning("%s.h may hide the system's header of that name. Choose another.", path.stem)
    return {
        path: source.text("solver.c", known),
        path.with_suffix(".h"): source.text("solver.h", known),
    }


def write_together(files: Mapping[Path, str]) -> None:
    """Write all of the files before any takes an old one's place."""
    with ExitStack() as stack:
        for path, text in files.items():
            stack.enter_context(replacing(path)).write_text(text, encoding="ascii")


def _call(problem: Problem, form: Form) -> tuple[str, int]:
    """The C that solves a row, which may have a start after its site; and its result's length."""
    length = form.inputs.length
    call = f"run{form.suffix}(in, inputs > {length} ? in + {length} : NULL, out, work)"
    # Under constraints, the output `feasible` tells of a miss. Otherwise that is an error.
    errors = ~CODES["NOT_FEASIBLE"] if problem.constraints else -1
    return f"({call} & {errors}) != 0", form.outputs.length


def checked(
    method: Method, source: Source, form: Form, choices: tuple[Command, ...] = FAST
) -> RowFunction:
    """The export at one of its sizes, built and loaded. All sizes share one build.

    Raises:
        Mismatch: if it differs from torch.
    """
    problem, iterates, outputs = method.problem, method.solver != "net", form.outputs
    calls = [_call(problem, one) for one in source.forms]
    code = source.text("solver.c").replace(
        f'#include "{source.name}.h"', source.text("solver.h"), 1
    )
    with ThreadPoolExecutor(1) as pool:  # torch finds its own answers meanwhile.
        built = pool.submit(RowFunction, code, *_call(problem, form), choices, calls)
        times_s: list[float] = []

        def run(site: Batch) -> Answer:
            function, rows, began_s = built.result(), flat_sites(site).numpy(), time.perf_counter()
            function.row_s = BRIEF_S * iterates
            results, failed = zip(*map(function, rows[:, None]), strict=True)
            if not iterates:  # Row by row, most of a network's time is Python's.
                began_s = time.perf_counter()
                function(rows)
            times_s.append((time.perf_counter() - began_s) / len(results))
            found = outputs.split(torch.from_numpy(np.concatenate(results)))
            feasible = torch.tensor(failed) == 0
            feasible &= found["feasible"] == 1 if problem.constraints else True
            allocation = {variable.name: found[variable.name] for variable in problem.variables}
            objective = found[problem.objective_name]
            return Answer(allocation, objective, feasible, torch.zeros_like(objective))

        reduction = reduction_of(problem)
        if method.policy and not iterates:
            site = trial_sites(method, form.sizes, _SITES_TO_SCORE if reduction else SITES)
            require_agreement(method.policy, site, run)
        else:
            site = trial_sites(method, form.sizes, _SITES_TO_ITERATE)
            if reduction:
                drawn = first_draws(reduction, reduction.prepared(site))
                require_sound_build(reduction.sampled, drawn)
            else:
                require_sound_build(problem, site)
            require_true_reports(problem, site, run)
        built.result().row_s = statistics.fmean(times_s or [0])
        return built.result()

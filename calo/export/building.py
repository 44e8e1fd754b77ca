"""Building an export and checking it against torch, to call it or to write it."""

import logging
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch

from calo.analysis.builds import Mismatch, require_same_functions
from calo.core.batch import Batch
from calo.core.sizes import Sizes
from calo.export.agreement import SITES, require_agreement, require_true_reports, trial_sites
from calo.export.answer import Answer
from calo.export.c import CODES, MOST_STACK_BYTES, Source, to_c
from calo.export.compiled import CompiledSolver, InTorch
from calo.export.flat import flat_sites, output_layout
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
from calo.solvers.uncertain import first_draws

log = logging.getLogger(__name__)
# With the export's folder on the include path, a header of such a name hides the system's.
_SYSTEM_HEADERS = """assert complex ctype errno features fenv float limits link locale math memory
search signal stddef stdint stdio stdlib string strings threads time unistd values"""
_SITES_TO_ITERATE = 20
_SITES_TO_SCORE = 5  # Under hidden parameters, where each takes thousands of draws.
_SMALL_STACK_BYTES = 100_000  # A thread has 128 KiB under musl, and 512 KiB on macOS.


def compile_method(method: Method, sizes: Sizes | None) -> CompiledSolver:
    require_compiler()
    source = to_c(method, "model", sizes)
    try:
        return CompiledSolver(method, source.sizes, checked(method, source))
    except Mismatch as error:
        log.warning("The solver runs in torch, and slowly, as it was not compiled: %s", error)
        return CompiledSolver(method, source.sizes, InTorch(method, source.sizes))


def export_c(method: Method, path: Path, sizes: Sizes | None) -> None:
    source, compiler = to_c(method, path.stem, sizes), find_compiler()
    run: Run = InTorch(method, source.sizes)
    if obstacle := why_unusable(compiler) if compiler else "No C compiler was found.":
        log.warning("%s was not checked against torch. %s", path.name, obstacle)
    else:
        run = checked(method, source, QUICK_TO_BUILD)
    known = samples(method, source.sizes, run)
    if path.stem in _SYSTEM_HEADERS.split():
        log.warning("%s.h may hide the system's header of that name. Choose another.", path.stem)
    if (needed := source.facts["program"].workspace_bytes) > _SMALL_STACK_BYTES:
        place = "the stack, which a thread may lack" if needed <= MOST_STACK_BYTES else "malloc"
        message = "%s_solve takes %d KiB from %s. %s_solve_with takes them from you."
        log.warning(message, path.stem, needed // 1024, place, path.stem)
    with replacing(path.with_suffix(".h")) as header, replacing(path) as code:
        header.write_text(source.text("h", known), encoding="ascii")
        code.write_text(source.text("c", known), encoding="ascii")


def checked(method: Method, source: Source, choices: tuple[Command, ...] = FAST) -> RowFunction:
    """The export, built and loaded.

    Raises:
        Mismatch: if it differs from torch.
    """
    problem, name, iterates = method.problem, source.name.upper(), method.solver != "net"
    outputs = output_layout(problem, source.sizes)
    # Under constraints, the output `feasible` tells of a miss. Otherwise that is an error.
    call = f"run(in, inputs > {name}_INPUTS ? in + {name}_INPUTS : NULL, out, work)"
    call = f"({call} & {~CODES['NOT_FEASIBLE'] if problem.constraints else -1}) != 0"
    code = source.text("c").replace(f'#include "{source.name}.h"', source.text("h"), 1)
    with ThreadPoolExecutor(1) as pool:  # torch finds its own answers meanwhile.
        built = pool.submit(RowFunction, code, call, outputs.length, choices)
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
            site = trial_sites(method, source.sizes, _SITES_TO_SCORE if reduction else SITES)
            require_agreement(method.policy, site, run)
        else:
            site = trial_sites(method, source.sizes, _SITES_TO_ITERATE)
            if reduction:
                drawn = first_draws(reduction, reduction.prepared(site))
                require_same_functions(reduction.sampled, drawn, choices)
            else:
                require_same_functions(problem, site, choices)
            require_true_reports(problem, site, run)
        built.result().row_s = statistics.fmean(times_s or [0])
        return built.result()

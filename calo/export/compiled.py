"""Building the exported C, checking it, and calling it from Python."""

import ctypes
import logging
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch

from calo.core.batch import Batch, unmasked
from calo.core.errors import CaloError, require_choice
from calo.core.problem import Problem, space_at
from calo.core.sizes import Sizes
from calo.export.agreement import require_agreement, trial_sites
from calo.export.answer import Answer
from calo.export.c import INVALID_INPUT, Source, to_c
from calo.export.flat import flat_sites, input_layout, output_layout
from calo.files.atomic import replacing
from calo.graph.c.build import FAST, QUICK_TO_BUILD, Command, build, find_compiler, require_compiler
from calo.networks.policy import Policy

log = logging.getLogger(__name__)
# With the export's folder on the include path, a header of such a name hides the system's.
_SYSTEM_HEADERS = """assert complex ctype errno features fenv float limits link locale math memory
search signal stddef stdint stdio stdlib string strings threads time unistd values"""
_FLOAT64 = np.dtype(float)
# The workspace is on the heap here, since a Python thread's stack may be small.
_BATCH = """
#include <stdlib.h>
/* Returns how many sites failed, or -1 if memory ran out. */
#ifdef _WIN32
__declspec(dllexport)
#endif
long solve_many(const double *sites, double *results, long count) {{
    workspace *work = malloc(sizeof *work);
    long failed = 0;
    if (!work) return -1;
    for (long i = 0; i < count; ++i) {{
        failed += run(sites + i * {0}_INPUTS, results + i * {0}_OUTPUTS, work) {1};
    }}
    free(work);
    return failed;
}}
"""


class CompiledSolver:
    """The network as machine code. `solver.compile()` returns one, and describes it."""

    def __init__(self, problem: Problem, sizes: Sizes, function: Any) -> None:
        self._problem, self._function = problem, function
        self._inputs, self._outputs = input_layout(problem, sizes), output_layout(problem, sizes)
        self.inputs, self.outputs = list(self._inputs.columns), list(self._outputs.columns)
        self._one_site = (self._inputs.length,)

    def __call__(self, sites: Any) -> Any:
        if type(sites) is np.ndarray and sites.shape == self._one_site and sites.dtype == _FLOAT64:
            result = np.empty(self._outputs.length)
            if not self._function(sites.tobytes(), _pointer(result), 1):
                return result
        if isinstance(sites, Mapping):
            return self._outputs.split(self(self._joined(sites)))
        flat = _numbers("sites", sites)
        if flat.ndim not in (1, 2) or flat.shape[-1] != self._inputs.length:
            raise CaloError(
                f"A site has {self._inputs.length} values, in the order of `inputs`, with the "
                f"sites as a first axis for several. This array has shape {flat.shape}."
            )
        results, failed = self.unchecked(flat)
        if failed:
            self._explain(np.atleast_2d(flat))
        return results

    def unchecked(self, flat: np.ndarray) -> tuple[np.ndarray, int]:
        """The results, and how many of them are no answer."""
        results = np.empty((*flat.shape[:-1], self._outputs.length))
        sites = flat.size // self._inputs.length
        failed = sites and self._function(flat.tobytes(), _pointer(results), sites)
        if failed < 0:
            raise MemoryError
        return results, failed

    def _joined(self, named: Mapping[str, Any]) -> np.ndarray:
        layout, parts = self._inputs, {}
        for name in named.keys() - layout.shapes.keys():
            require_choice("parameter", name, layout.shapes)
        for parameter in self._problem.parameters:
            name, shape = parameter.name, layout.shapes[parameter.name]
            if name in named:
                values = _numbers(name, named[name], complex if parameter.complex else float)
            elif parameter.default is not None:
                values = np.full(shape, parameter.default, complex if parameter.complex else float)
            else:
                raise CaloError(f"The parameter {name} is missing.")
            if shape not in (values.shape, values.shape[1:]):
                raise CaloError(
                    f"{name} must have the shape {shape} for one site, with the sites as a "
                    f"further, first axis for several. It has shape {values.shape}."
                )
            values = values.reshape(*values.shape[: values.ndim - len(shape)], -1)
            parts[name] = np.ascontiguousarray(values).view(float) if parameter.complex else values
        counts = {part.shape[:-1] for part in parts.values()} - {()}
        if len(counts) > 1:
            raise CaloError(f"The parameters differ in their number of sites: {sorted(counts)}.")
        flat = np.empty((*next(iter(counts), ()), layout.length))
        for name, span in layout.spans.items():
            flat[..., span] = parts[name]
        return flat

    def _explain(self, flat: np.ndarray) -> None:
        site = self._inputs.split(flat)
        for p in self._problem.parameters:
            values = site[p.name].reshape(len(flat), -1)
            values = abs(values) if p.complex else values
            for row, entry in np.argwhere(~p.is_valid(values))[:1]:
                raise CaloError(
                    f"Site {row + 1}: {p.columns(self._inputs.shapes[p.name])[entry]} is "
                    f"{values[row, entry]:g}, but must be a {'whole' if p.integer else 'finite'} "
                    f"number from {p.low:g} to {p.high:g}."
                )
        space = space_at(self._problem, {name: torch.tensor(v) for name, v in site.items()})
        for variable, reason, mask in space.conflicts():
            for row in mask.nonzero()[:1, 0].tolist():
                raise CaloError(f"Site {row + 1}: {variable.name} {reason}.")
        row = next(row for row, one in enumerate(flat) if self.unchecked(one)[1])
        raise CaloError(f"Site {row + 1} has no feasible, finite result. Check its values.")

    def __repr__(self) -> str:
        lengths = f"{self._inputs.length} inputs, {self._outputs.length} outputs"
        return f"<compiled solver for {self._problem.name}: {lengths}>"


_pointer: Any = (ctypes.c_char * 0).from_buffer  # Several times quicker than array.ctypes.


def _numbers(what: str, values: Any, kind: type = float) -> np.ndarray:
    try:
        return np.asarray(values if type(values) in (float, int) else unmasked(values)).astype(
            kind, casting="same_kind", copy=False
        )
    except (TypeError, ValueError) as error:
        raise CaloError(
            f"{what} must be an array of {'real ' * (kind is float)}numbers: {error}"
        ) from None


def compile_policy(policy: Policy, sizes: Sizes | None) -> CompiledSolver:
    compiler = require_compiler()
    return checked(policy, to_c(policy, "model", sizes), compiler)


def export_c(policy: Policy, path: Path, sizes: Sizes | None) -> None:
    source = to_c(policy, path.stem, sizes)
    if compiler := find_compiler():
        checked(policy, source, compiler, QUICK_TO_BUILD)
    else:
        log.warning("No C compiler was found, so %s was not checked against torch.", path.name)
    if path.stem in _SYSTEM_HEADERS.split():
        log.warning("%s.h may hide the system's header of that name. Choose another.", path.stem)
    with replacing(path.with_suffix(".h")) as header, replacing(path) as code:
        header.write_text(source.header, encoding="ascii")
        code.write_text(source.code, encoding="ascii")


def checked(
    policy: Policy, source: Source, compiler: Command, choices: tuple[Command, ...] = FAST
) -> CompiledSolver:
    """Compiled, loaded and checked against torch."""
    problem = policy.problem
    # Under constraints, the output `feasible` tells of a miss. Otherwise that is an error.
    failing = f"== {INVALID_INPUT}" if problem.constraints else "!= 0"
    files = {
        f"{source.name}.h": source.header,
        "all.c": source.code + _BATCH.format(source.name.upper(), failing),
    }
    with ThreadPoolExecutor(1) as pool:  # torch finds its own answers meanwhile.
        library = pool.submit(build, files, compiler, choices)

        def solver() -> CompiledSolver:
            function = library.result().solve_many
            function.argtypes = ctypes.c_char_p, ctypes.c_char_p, ctypes.c_long
            function.restype = ctypes.c_long
            return CompiledSolver(problem, source.sizes, function)

        def run(site: Batch) -> Answer:
            results, failed = zip(*map(solver().unchecked, flat_sites(site).numpy()), strict=True)
            found = output_layout(problem, source.sizes).split(torch.from_numpy(np.stack(results)))
            feasible = torch.tensor(failed) == 0
            feasible &= found["feasible"] == 1 if problem.constraints else True
            allocation = {variable.name: found[variable.name] for variable in problem.variables}
            return Answer(allocation, found[problem.objective_name], feasible)

        require_agreement(policy, trial_sites(policy, source.sizes), run)
        return solver()

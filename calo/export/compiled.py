"""Building the exported C, checking it, and calling it from Python."""

import ctypes
import logging
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from calo.core.batch import unmasked
from calo.core.errors import CaloError, require_choice
from calo.core.problem import Problem, space_at
from calo.core.sizes import Sizes
from calo.export.agreement import CHECKED_SITES, require_agreement
from calo.export.c import INVALID_INPUT, Source, to_c
from calo.export.slots import flat_sites, input_slots, output_slots
from calo.export.tracing import example_sites
from calo.files.atomic import replacing
from calo.networks.policy import Policy

log = logging.getLogger(__name__)
# The first that the compiler takes.
_FAST = (["-O3", "-march=native"], ["-O3"])
_QUICK_TO_BUILD = (["-O0"],)
_FLOAT64 = np.dtype(float)
# The workspace is on the heap here, since a Python thread's stack may be small.
_BATCH = """
#include <stdlib.h>
/* Returns how many sites failed, or -1 if memory ran out. */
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
        self._inputs, self._outputs = input_slots(problem, sizes), output_slots(problem, sizes)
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
        slots, parts = self._inputs, {}
        for name in named.keys() - slots.shapes.keys():
            require_choice("parameter", name, slots.shapes)
        for parameter in self._problem.parameters:
            name, shape = parameter.name, slots.shapes[parameter.name]
            if name in named:
                values = _numbers(name, named[name])
            elif parameter.default is not None:
                values = np.full(shape, parameter.default)
            else:
                raise CaloError(f"The parameter {name} is missing.")
            if shape not in (values.shape, values.shape[1:]):
                raise CaloError(
                    f"{name} must have the shape {shape} for one site, with the sites as a "
                    f"further, first axis for several. It has shape {values.shape}."
                )
            parts[name] = values.reshape(*values.shape[: values.ndim - len(shape)], -1)
        counts = {part.shape[:-1] for part in parts.values()} - {()}
        if len(counts) > 1:
            raise CaloError(f"The parameters differ in their number of sites: {sorted(counts)}.")
        flat = np.empty((*next(iter(counts), ()), slots.length))
        for name, span in slots.spans.items():
            flat[..., span] = parts[name]
        return flat

    def _explain(self, flat: np.ndarray) -> None:
        site = self._inputs.split(flat)
        for p in self._problem.parameters:
            values = site[p.name].reshape(len(flat), -1)
            for row, entry in np.argwhere(~p.is_valid(values))[:1]:
                raise CaloError(
                    f"Site {row + 1}: {self.inputs[self._inputs.spans[p.name].start + entry]} is "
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


def _numbers(what: str, values: Any) -> np.ndarray:
    try:
        return np.asarray(unmasked(values)).astype(float, casting="same_kind", copy=False)
    except (TypeError, ValueError) as error:
        raise CaloError(f"{what} must be an array of real numbers: {error}") from None


def compile_policy(policy: Policy, sizes: Sizes | None) -> CompiledSolver:
    if not (compiler := _compiler()):
        raise CaloError("This needs a C compiler. Install gcc or clang, or name one in CC.")
    return build(policy, to_c(policy, "model", sizes), compiler)


def export_c(policy: Policy, path: Path, sizes: Sizes | None) -> None:
    source = to_c(policy, path.stem, sizes)
    if compiler := _compiler():
        build(policy, source, compiler, _QUICK_TO_BUILD)
    else:
        log.warning("No C compiler was found, so %s was not checked against torch.", path.name)
    with replacing(path.with_suffix(".h")) as header, replacing(path) as code:
        header.write_text(source.header, encoding="ascii")
        code.write_text(source.code, encoding="ascii")


def _compiler() -> list[str] | None:
    named = shlex.split(os.environ.get("CC", ""))
    commands = [named] if named else [["cc"], ["gcc"], ["clang"]]
    return next((command for command in commands if shutil.which(command[0])), None)


def build(
    policy: Policy, source: Source, compiler: list[str], choices: tuple[list[str], ...] = _FAST
) -> CompiledSolver:
    """Compiled, loaded and checked against torch."""
    problem = policy.problem
    # Under constraints, the output `feasible` tells of a miss. Otherwise that is an error.
    failing = f"== {INVALID_INPUT}" if problem.constraints else "!= 0"
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        folder = Path(name)
        (folder / f"{source.name}.h").write_text(source.header)
        (folder / "all.c").write_text(source.code + _BATCH.format(source.name.upper(), failing))
        for flags in choices:
            command = [*compiler, *flags, "-shared", "-fPIC", "all.c", "-o", "all.so", "-lm"]
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
            if done.returncode == 0:
                break
        else:
            raise CaloError(f"{compiler[0]} could not build the exported C: {done.stderr[:1000]}")
        function = ctypes.CDLL(str(folder / "all.so")).solve_many
    function.argtypes = ctypes.c_char_p, ctypes.c_char_p, ctypes.c_long
    function.restype = ctypes.c_long
    solver = CompiledSolver(problem, source.sizes, function)

    site = example_sites(policy, CHECKED_SITES, source.sizes)
    results, failed = zip(*map(solver.unchecked, flat_sites(site).numpy()), strict=True)
    found = output_slots(problem, source.sizes).split(torch.from_numpy(np.stack(results)))
    claimed = (found["feasible"] == 1).numpy() if problem.constraints else np.equal(failed, 0)
    allocation = {variable.name: found[variable.name] for variable in problem.variables}
    require_agreement(policy, site, allocation, found[problem.objective_name].numpy(), claimed)
    return solver

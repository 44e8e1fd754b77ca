"""A solver as a C file and its header."""

import math
import re
import sys
from pathlib import Path
from typing import NamedTuple

import torch
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from torch import Tensor

from calo import __version__
from calo.analysis.structure import structure
from calo.core.batch import Batch
from calo.core.errors import CaloError
from calo.core.parameter import Parameter
from calo.core.scenario import probe_sites
from calo.core.sizes import Sizes
from calo.export.answer import answer, fixed_sizes, prepare, traced
from calo.export.flat import FlatLayout, flat_sites, input_layout, output_layout
from calo.export.method import Method
from calo.graph.c.program import render
from calo.solvers.dispatch import check
from calo.solvers.moves import MOST_TRIED

INVALID_INPUT, NOT_FEASIBLE = 1, 2
_FRAMES_KIB = 16  # Of stack, beside the workspace.


class Source(NamedTuple):
    name: str
    code: str
    header: str
    sizes: Sizes


def to_c(method: Method, name: str, sizes: Sizes | None) -> Source:
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        raise CaloError(
            f"The file's name also names its C function, so {name!r} must be a letter followed by "
            "letters, digits or '_', as in my_solver.c."
        )
    problem, sizes = method.problem, fixed_sizes(method, sizes, all_needed=True)
    inputs, outputs = input_layout(problem, sizes), output_layout(problem, sizes)
    iterates, ranges = method.solver != "net", method.ranges
    probe = probe_sites(problem.parameters, ranges, 3, sizes)
    if iterates:
        check(problem, "search", probe)
        structure(problem, probe)  # It is a trace of its own, so it comes first.
    if method.policy:
        prepare(method.policy, sizes)

    def solve(given: Batch) -> list[Tensor]:
        # An iterative solver also gets an earlier result, and whether that holds one.
        flat = given["flat"]
        site = inputs.split(flat)
        if iterates:
            earlier = outputs.split(flat[:, inputs.length :])
            start = {variable.name: earlier[variable.name] for variable in problem.variables}
            found = method.iterated(site, start, flat[:, -1] > 0)
        else:
            assert method.policy is not None
            found = answer(method.policy, site)
        values = {variable.name: found.allocation[variable.name] for variable in problem.variables}
        last = torch.stack([found.objective, found.feasible.double()], -1)
        return [torch.cat([flat_sites(values), last], -1)]

    given_length = inputs.length + iterates * (outputs.length + 1)
    graph = traced(solve, {"flat": torch.zeros(1, given_length, dtype=torch.float64)})
    program = render("compute", graph.inputs["flat"], graph.outputs[0])
    answer_length = outputs.length + (not problem.constraints)
    stack_bytes = program.workspace_bytes + 8 * (answer_length + iterates * given_length)
    facts = {
        "name": name,
        "NAME": name.upper(),
        "version": __version__,
        "problem": problem,
        "solver": method.solver,
        "limits": iterates and method.limits(probe),
        "moves": MOST_TRIED * any(variable.discrete for variable in problem.variables),
        "inputs": inputs,
        "outputs": outputs,
        "program": program,
        "answer_length": answer_length,
        "ranges": ranges,
        "trained_sizes": all(ranges[k][0] <= n <= ranges[k][1] for k, n in sizes.items()),
        "stack_kib": math.ceil(stack_bytes / 1024) + _FRAMES_KIB,
        "INVALID_INPUT": INVALID_INPUT,
        "NOT_FEASIBLE": NOT_FEASIBLE,
    }

    def about(parameter: Parameter) -> str:
        low, high = ranges[parameter.name]
        default = "" if parameter.default is None else f"; usually {parameter.default:g}"
        trained = f"trained on {low:.4g} to {high:.4g} " * (method.policy is not None)
        text = (f"{trained}{parameter.unit}".strip() + default).removeprefix("; ")
        return text and f"({text})"

    templates = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"comment": _comment, "literal": _literal, "place": _place, "facts": about}
    code, header = (templates.get_template(f"solver.{end}.j2").render(facts) for end in "ch")
    return Source(name, code, header, sizes)


def _comment(text: object) -> str:
    """Without any character that could end a comment or a line, or begin a trigraph."""
    return re.sub(r"[^\w .,;:()\[\]+=-]", "_", str(text), flags=re.ASCII)


def _literal(limit: float) -> str:
    """An infinite limit becomes the greatest double, which then refuses infinite values."""
    return repr(max(-sys.float_info.max, min(float(limit), sys.float_info.max)))


def _place(layout: FlatLayout, name: str) -> str:
    span, shape = layout.spans[name], layout.shapes[name]
    columns = layout.columns[span]
    where = f"{span.start}..{span.stop - 1}" if len(columns) > 1 else str(span.start)
    parts = f": {', '.join(columns)}" if shape and len(columns) <= 6 else ""
    parts = " complex" + parts if name in layout.complex_names else parts
    return _comment(f"{f'[{where}]':<10} {name}{''.join(f'[{n}]' for n in shape)}{parts}")

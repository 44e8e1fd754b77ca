"""A policy as a C file and its header."""

import math
import re
import sys
from pathlib import Path
from typing import NamedTuple

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from calo import __version__
from calo.core.errors import CaloError, import_extra
from calo.core.parameter import Parameter
from calo.core.sizes import Sizes
from calo.export.generator import generate
from calo.export.graph import FlatGraph
from calo.export.slots import Slots, flat_sites, input_slots, output_slots
from calo.export.tracing import example_sites, fixed_sizes, require_exportable, trace
from calo.networks.policy import Policy

INVALID_INPUT, NOT_FEASIBLE = 1, 2
_CALLS_AT_ONCE = 400  # A compiler's time grows faster than the length of a function.
_BYTES = {"float": 4, "int32_t": 4, "bool": 1}


class Source(NamedTuple):
    name: str
    code: str
    header: str
    sizes: Sizes


def to_c(policy: Policy, name: str, sizes: Sizes | None) -> Source:
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        raise CaloError(
            f"The file's name also names its C function, so {name!r} must be a letter followed by "
            "letters, digits or '_', as in my_solver.c."
        )
    require_exportable(policy, "The C generator", "c")
    import_extra("emx_onnx_cgen", "c")
    problem, sizes = policy.problem, fixed_sizes(policy, sizes, all_needed=True)
    inputs, outputs = input_slots(problem, sizes), output_slots(problem, sizes)
    site = example_sites(policy, 1, sizes)
    program = generate(trace(policy, FlatGraph(policy, inputs), site, flat_sites(site)))
    answer_length = outputs.length + (not problem.constraints)
    stack_bytes = sum(_BYTES.get(kind, 8) * length for kind, length in program.workspace.items())
    facts = {
        "name": name,
        "NAME": name.upper(),
        "version": __version__,
        "problem": problem,
        "inputs": inputs,
        "outputs": outputs,
        "program": program,
        "answer_length": answer_length,
        "calls_at_once": _CALLS_AT_ONCE,
        "stack_kib": math.ceil((stack_bytes + 8 * answer_length) / 1024) + 16,
        "INVALID_INPUT": INVALID_INPUT,
        "NOT_FEASIBLE": NOT_FEASIBLE,
    }

    def about(parameter: Parameter) -> str:
        low, high = policy.ranges[parameter.name]
        default = "" if parameter.default is None else f"; usually {parameter.default:g}"
        return f"(trained on {low:.4g} to {high:.4g} {parameter.unit}".strip() + f"{default})"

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


def _place(slots: Slots, name: str) -> str:
    span, shape = slots.spans[name], slots.shapes[name]
    columns = slots.columns[span]
    where = f"{span.start}..{span.stop - 1}" if len(columns) > 1 else str(span.start)
    parts = f": {', '.join(columns)}" if shape and len(columns) <= 6 else ""
    return _comment(f"{f'[{where}]':<10} {name}{''.join(f'[{n}]' for n in shape)}{parts}")

"""Finding a table's column for each of a problem's inputs."""

import difflib
import math
from collections.abc import Sequence
from typing import Any

from calo.core.errors import advice
from calo.core.parameter import Parameter
from calo.core.problem import Problem
from calo.files import units
from calo.files.faults import Faults
from calo.files.headers import HeaderMatcher, Match, words
from calo.files.table import check_size


def find_inputs(
    problem: Problem, headers: Sequence[Any], faults: Faults
) -> tuple[dict[int, Match], dict[str, int]]:
    """The match of each input column by its position, and the named sizes that they imply."""
    matcher = HeaderMatcher(problem)
    matches = {place: match for place, header in enumerate(headers) if (match := matcher(header))}
    first: dict[tuple[str, tuple[int, ...]], int] = {}
    sizes = dict.fromkeys(problem._size_names, 1)
    for place, match in matches.items():
        header, parameter = headers[place], match.parameter
        earlier = first.setdefault((parameter.name, match.entry), place)
        if earlier != place:
            faults.add(
                f"The columns {headers[earlier]!r} and {header!r} both give {parameter.name}. "
                "Remove or rename one."
            )
        if not match.unit_fits:
            known = ", ".join(units.alternatives(parameter.unit)) or parameter.unit or "no unit"
            faults.add(
                f"Column {header!r}: {match.unit!r} is not a unit of {parameter.name} ({known})."
            )
        for size, position in zip(parameter.shape, match.entry, strict=True):
            if isinstance(size, str):
                sizes[size] = max(sizes[size], position)
            if position < 1 or (isinstance(size, int) and position > size):
                faults.add(
                    f"Column {header!r} is outside the shape {parameter.shape}, counted from 1."
                )

    others = [header for place, header in enumerate(headers) if place not in matches]
    for parameter in problem.parameters:
        shape = parameter.shape_for(sizes)
        check_size(0, math.prod(shape))
        found = {
            parameter.name + "".join(f"_{i}" for i in index)
            for name, index in first
            if name == parameter.name
        }
        missing = [column for column in parameter.columns(shape) if column not in found]
        if missing:
            _report_missing(parameter, missing, bool(found), others, matcher, faults)
    return matches, sizes


def _report_missing(
    parameter: Parameter,
    missing: list[str],
    partly: bool,
    others: list[Any],
    matcher: HeaderMatcher,
    faults: Faults,
) -> None:
    by_words = {words(header): header for header in others}
    similar = [header for header in others if matcher.resembles(header, parameter)]
    similar += [by_words[name] for name in difflib.get_close_matches(missing[0], by_words, 1, 0.85)]
    # A misspelt optional column must not silently give way to its default.
    if parameter.default is not None and not partly and not similar:
        return
    names = ", ".join(missing[:4]) + (f" and {len(missing) - 4} more" if len(missing) > 4 else "")
    guess = f" Is it {similar[0]!r}? Then rename that." if similar else ""
    other_way = advice(
        " Add it, or give all sites one value with {}.",
        command=f"--set {missing[0]}=VALUE",
        python=f"set={{{missing[0]!r}: VALUE}}",
    )
    faults.add(f"Missing column {names}.{guess}{other_way}")

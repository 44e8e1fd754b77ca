"""From the outcomes at all sites to a study's tables, with their intervals."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from calo.core.errors import CaloError
from calo.files.stored.formats import Document
from calo.solvers.notes import OUTSIDE
from calo.studies.measuring import Outcome

FIGURES = [
    *("mean", "low", "high", "feasible_fraction"),
    *("difference", "difference_low", "difference_high", "outside_trained_range"),
]
_TAKEN = {"scheme", *FIGURES, "notes", "site", "feasible"}
_BETWEEN_NOTES = re.compile(r"; (?![^(]*\))")  # In brackets, a semicolon is part of its note.
_OUTSIDE_SHARE = 0.1  # Of the sites. Fewer may lie outside by chance; the notes still count them.


@dataclass
class Outline:
    """What a study's tables and figures need beside the outcomes, in plain values.

    Args:
        objective: the name of its column.
        units: those that the varied parameters declare.
    """

    name: str
    objective: str
    maximize: bool
    units: dict[str, str]
    points: list[dict[str, Any]]
    schemes: list[str]

    def __post_init__(self) -> None:
        for name in _TAKEN.intersection([*self.varied, self.objective]):
            raise CaloError(f"A study's tables have a column {name!r} of their own. Rename yours.")

    @property
    def varied(self) -> list[str]:
        return list(self.points[0])

    def rows(self) -> list[dict[str, Any]]:
        return [point | {"scheme": label} for point in self.points for label in self.schemes]

    def as_document(self) -> Document:
        """JSON has no infinity, so such a value stands as its text in a list."""
        points = [
            {k: [str(v)] if isinstance(v, float) and not math.isfinite(v) else v for k, v in items}
            for items in (point.items() for point in self.points)
        ]
        return asdict(replace(self, points=points))

    @classmethod
    def of_document(cls, document: Document) -> "Outline":
        points = [
            {k: float(v[0]) if isinstance(v, list) else v for k, v in point.items()}
            for point in document["points"]
        ]
        return replace(cls(**document), points=points)


def mean_and_ends(values: np.ndarray, errors: np.ndarray) -> tuple[float, float, float]:
    """The mean of the values that are not NaN, and Student's 95% interval for it.

    Sites share the draws of hidden parameters, so the `errors` of those do not average out.
    """
    counted = ~np.isnan(values)
    if (n := int(counted.sum())) < 2:
        return float(values[counted][0]) if n else math.nan, math.nan, math.nan
    mean, spread = float(values[counted].mean()), values[counted].std(ddof=1) / math.sqrt(n)
    half = float(stdtrit(n - 1, 0.975) * math.hypot(spread, errors[counted].mean()))
    return mean, mean - half, mean + half


def _finished(
    outline: Outline, outcomes: Sequence[Outcome | None]
) -> Iterator[tuple[dict[str, Any], Outcome, Outcome | None]]:
    """Each finished row with its outcome, and that of the first scheme at its point."""
    for number, (row, own) in enumerate(zip(outline.rows(), outcomes, strict=True)):
        if own:
            yield row, own, outcomes[number - number % len(outline.schemes)]


def table_of(outline: Outline, outcomes: Sequence[Outcome | None]) -> pd.DataFrame:
    rows = []
    for row, own, first in _finished(outline, outcomes):
        sites, texts, notes = len(own.objective), Counter(own.notes), Counter[str]()
        for text, times in texts.items():
            notes.update(dict.fromkeys(filter(None, _BETWEEN_NOTES.split(text)), times))
        paired = (math.nan,) * 3
        if first:
            errors = np.hypot(own.error, first.error) * (own is not first)
            paired = mean_and_ends(own.objective - first.objective, errors)
        outside = sum(n for text, n in texts.items() if OUTSIDE in text) > _OUTSIDE_SHARE * sites
        figures = *mean_and_ends(own.objective, own.error), np.isfinite(own.objective).mean()
        said = "; ".join(f"{text} ({n} of {sites} sites)" for text, n in notes.most_common())
        rows.append([*row.values(), *figures, *paired, outside, said])
    return pd.DataFrame(rows, columns=[*outline.varied, "scheme", *FIGURES, "notes"])


def sites_of(outline: Outline, outcomes: Sequence[Outcome | None]) -> pd.DataFrame:
    finished = [(row, own) for row, own, _ in _finished(outline, outcomes)]
    frame = pd.DataFrame([row for row, _ in finished], columns=[*outline.varied, "scheme"])
    frame = frame.loc[frame.index.repeat([len(own.objective) for _, own in finished])]
    objective = np.concatenate([[], *(own.objective for _, own in finished)])
    own = {
        "site": frame.groupby(level=0).cumcount().to_numpy() + 1,
        outline.objective: objective,
        "feasible": np.isfinite(objective),
        "notes": [text for _, own in finished for text in own.notes],
    }
    return frame.reset_index(drop=True).assign(**own)

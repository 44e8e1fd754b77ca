"""The report's tables. Each has numbers for CSV, and a format for each to show it in."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean, stdev
from typing import Any

import pandas as pd

from calo.report.latex import as_latex, number_as_latex
from calo.report.study import Group, Study

_LEAST_P = 2.2e-16
_STATISTICS = {
    "feasible_fraction": ("Feasible fraction", ".4f"),
    "mean_gain": ("Mean gain", "+.4f"),
    "anderson_darling_p": ("Anderson–Darling p", "p"),
    "wilcoxon_p": ("Wilcoxon p (gain > 0)", "p"),
    "shift": ("Hodges–Lehmann shift", "+.4f"),
    "shift_low": ("95% interval, from", "+.4f"),
    "shift_high": ("95% interval, to", "+.4f"),
    "effect_r": ("Effect size r = Z/√n", "+.4f"),
    "rank_biserial": ("Rank-biserial correlation", "+.4f"),
    "common_language": ("Common-language effect size", ".4f"),
    "relative_gain_percent": ("Mean relative improvement (%)", "+.3f"),
}
Row = dict[str, tuple[Any, str]]  # By column: a value and its format. Text has none.


@dataclass
class Table:
    name: str
    caption: str
    rows: list[Row]
    bold: int | None = None

    @property
    def headers(self) -> list[str]:
        return list(dict.fromkeys(header for row in self.rows for header in row))

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame([{k: value for k, (value, _) in row.items()} for row in self.rows])

    def cells(self) -> list[list[str]]:
        return [
            [_show(*row.get(header, (None, ""))) for header in self.headers] for row in self.rows
        ]

    def latex(self) -> str:
        """A tabular for the booktabs package."""

        def line(cells: Sequence[str], bold: bool = False) -> str:
            return " & ".join(rf"\textbf{{{cell}}}" if bold else cell for cell in cells) + r" \\"

        def source(value: Any, style: str) -> str:
            return (number_as_latex if style else as_latex)(_show(value, style))

        body = [
            line([source(*row.get(name, (None, ""))) for name in self.headers], index == self.bold)
            for index, row in enumerate(self.rows)
        ]
        start = rf"\begin{{tabular}}{{l{'r' * (len(self.headers) - 1)}}}"
        lines = [
            start,
            r"\toprule",
            line([*map(as_latex, self.headers)]),
            r"\midrule",
            *body,
            r"\bottomrule",
        ]
        return "\n".join([*lines, r"\end{tabular}", ""])


def _show(value: Any, style: str) -> str:
    if value is None:
        return "–"
    if style == "p":
        return f"< {_LEAST_P}" if value <= _LEAST_P else f"{value:.3g}"
    if style.endswith("f") and 0 < abs(value) < 5e-4:
        style = "+.1e" if "+" in style else ".1e"  # Rather than a row of zeros.
    text = format(value, style)
    return re.sub("^-", "−", text) if style else text


def _model(study: Study, group: Group) -> Row:
    row: Row = {"Model": (study.label(group), ""), "Batch": (group.batch_size, "d")}
    seeds = any(len(other.runs) > 1 for other in study.main)
    return row | ({"Seeds": (len(group.runs), "d")} if seeds else {})


def _published(study: Study, group: Group) -> dict[str, Any]:
    return study.published.get("models", {}).get(group.architecture, {}).get(group.batch_size, {})


def _per_group(study: Study, name: str, caption: str, row: Callable[[Group], Row]) -> Table:
    rows = [_model(study, group) | row(group) for group in study.main]
    return Table(name, caption, rows, study.main.index(study.selected) if len(rows) > 1 else None)


def training_table(study: Study) -> Table:
    def row(group: Group) -> Row:
        cells: Row = {"Parameters": (group.runs[0].metrics["trainable_parameters"], ",d")}
        columns = {
            "Train loss": "train_loss",
            "Val. loss": "val_loss",
            "Val. objective": "val_objective",
        }
        for header, key in columns.items():
            cells[header] = fmean(run.kept_epoch[key] for run in group.runs), ".4f"
        if paper := _published(study, group):
            cells["Paper: train loss"] = paper["train_loss"], ".3f"
            cells["Paper: val. loss"] = paper["val_loss"], ".3f"
        return cells

    caption = "Losses at the epoch that was kept, the one with the best validation objective."
    return _per_group(study, "training", caption, row)


def _violations(group: Group, scenario: str, prefix: str = "") -> Row:
    if "worst_violation" not in group.runs[0].metrics["test"][scenario]:
        return {}
    return {
        f"{prefix}Feasible": (fmean(group.tested(scenario, "feasible_fraction")), ".1%"),
        f"{prefix}Worst violation": (max(group.tested(scenario, "worst_violation")), ".1e"),
    }


def scenario_table(study: Study, scenario: str) -> Table:
    def row(group: Group) -> Row:
        gains = group.tested(scenario, "mean_gain")
        cells: Row = {
            "Time (µs)": (fmean(group.tested(scenario, "us_per_site")), ".1f"),
            "Feasible": (fmean(group.tested(scenario, "feasible_fraction")), ".1%"),
            **_violations(group, scenario),
            "Gain": (fmean(gains), "+.4f"),
            **({"Gain s.d.": (stdev(gains), ".4f")} if len(gains) > 1 else {}),
            "Mean gap": (fmean(group.tested(scenario, "mean_gap")), ".4f"),
            "99% gap": (fmean(group.tested(scenario, "p99_gap")), ".4f"),
            "Worst gap": (max(group.tested(scenario, "worst_gap")), ".4f"),
        }
        if paper := _published(study, group).get(scenario):
            cells |= {
                "Paper: time (µs)": (paper["us"], "d"),
                "Paper: gain": (paper["gain"], "+.3f"),
            }
        return cells

    test = study.selected.best_run.metrics["test"][scenario]
    caption = (
        f"{scenario}, {test['sites']:,} sites. Time is for one site in a batch. Gain is over "
        f"{study.reference}. Gaps are to the {test['gap_to']}; the mean gap of "
        f"{study.reference} itself is {test['reference_mean_gap']:.2g}."
    )
    if "solvable_fraction" in test:
        caption += (
            f" Some solver met the constraints at {test['solvable_fraction']:.1%} of the sites. "
            "Gains, gaps and plots cover feasible answers only."
        )
    return _per_group(study, f"test_{scenario}", caption, row)


def statistics_table(study: Study) -> Table:
    published, rows = study.published.get("statistics", {}), []
    for key, (title, style) in _STATISTICS.items():
        row: Row = {"Statistic": (title, "")}
        for scenario, test in study.selected.best_run.metrics["test"].items():
            row[scenario] = (test | test["statistics"])[key], style
            if scenario in published:
                row[f"Paper: {scenario}"] = published[scenario][key], "p" if style == "p" else "g"
        rows.append(row)
    caption = (
        f"The selected model against {study.reference}, paired by site. A dash marks "
        "what the sample is too small or too uniform to give."
    )
    if published:
        caption += " The paper's figures are for the model that it selected."
    return Table("statistics", caption, rows)


def _outcomes(group: Group) -> Row:
    cells: Row = {}
    for scenario in group.runs[0].metrics["test"]:
        for title, key, style in (
            ("objective", "mean_objective", ".3f"),
            ("gain", "mean_gain", "+.4f"),
            ("gap", "mean_gap", ".4f"),
        ):
            cells[f"{scenario}: {title}"] = fmean(group.tested(scenario, key)), style
        cells |= _violations(group, scenario, f"{scenario}: ")
    return cells


def losses_table(study: Study) -> Table:
    groups = study.by_loss()
    rows = [{"Loss": (group.config["model.loss"], "")} | _outcomes(group) for group in groups]
    caption = (
        f"{groups[0].architecture} with batch size {groups[0].batch_size}: means for each loss."
    )
    return Table("losses", caption, rows)


def variants_table(study: Study) -> Table:
    rows = []
    for group in (g for g in study.groups if g not in study.main + study.by_loss()):
        changes = min((group.differences(other) for other in study.main), key=len)
        named = [f"{key}={value}" for key, value in changes.items()]
        text = ", ".join(named[:4]) + (f" and {len(named) - 4} more" if len(named) > 4 else "")
        model: Row = {
            "Change": (text, ""),
            "Model": (group.architecture, ""),
            "Batch": (group.batch_size, "d"),
        }
        rows.append(model | _outcomes(group))
    caption = "Runs on another variant, other data or another loss, each judged in its own terms."
    return Table("variants", caption, rows)

"""The report's figures, each one column of a two-column paper wide."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from calo.problems import extra
from calo.report.study import Study, best_of

STYLE: Any = {
    "font.size": 8,
    "legend.fontsize": 7,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 6),
    "lines.linewidth": 1.2,
    "lines.markersize": 3,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "text.parse_math": False,  # A $ in a user's name is a dollar sign.
}
# The units that a name may end in, by the way that names spell them.
_SYMBOLS = """
    dB dBm dBW dBi W mW kW J mJ kJ Wh kWh Hz kHz MHz GHz THz m mm cm km s ms ns rad deg
    bit bits kbit Mbit Gbit bytes
"""
_UNITS = {symbol.lower(): symbol for symbol in _SYMBOLS.split()}
_UNITS |= {f"{prefix.lower()}bps": f"{prefix}bit/s" for prefix in ("", *"kMGT")}
_UNITS |= {"uw": "µW", "uj": "µJ", "us": "µs", "m2": "m²", "km2": "km²", "percent": "%"}
_UNITS |= {"mps": "m/s", "kmh": "km/h"}
# A unit, and any that divide it, as in rate_mbps, efficiency_mbit_per_j or noise_dbm_hz.
_ENDING = re.compile(f"_({'|'.join(_UNITS)})(_(per_)?(hz|khz|mhz|j|w|s|m2|km2))*$")
COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"]  # Okabe and Ito's.
MARKERS = "osD^vP"


@dataclass
class Plot:
    name: str
    caption: str
    figure: Figure


def axis_label(column: str, word: str | None = None, unit: str = "") -> str:
    """ris_power_dbm becomes "ris power (dBm)"; `word` and `unit` take the place of its own."""
    suffix = found[0] if (found := _ENDING.search(column)) else ""
    own = "/".join(_UNITS[part] for part in suffix.split("_") if part in _UNITS)
    if unit and unit.casefold() not in (own.casefold(), suffix[1:].replace("_", "/")):
        suffix = ""
    word, unit = word or column[: len(column) - len(suffix)].replace("_", " "), unit or own
    return f"{word} ({unit})" if unit else word


def _new(x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(3.5, 2.6), layout="constrained")
    return figure, figure.add_subplot(xlabel=x_label, ylabel=y_label)


def _series(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)]}


def _legend(figure: Figure) -> None:
    figure.legend(loc="outside upper center", ncols=3, frameon=False, columnspacing=1)


def _gain_label(study: Study) -> str:
    return axis_label(study.problem["objective_name"], f"gain over {study.reference}")


def training_curves(study: Study) -> Iterator[Plot]:
    figure, axes = _new("epoch", "loss")
    history = study.selected.best_run.metrics["history"]
    for index, (key, label) in enumerate(
        {"train_loss": "training", "val_loss": "validation"}.items()
    ):
        losses = [record[key] for record in history]
        axes.plot(range(1, len(losses) + 1), losses, label=label, **_series(index))
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    losses = [record[key] for record in history for key in ("train_loss", "val_loss")]
    if 0 < min(losses) < max(losses) / 10:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
    _legend(figure)
    yield Plot("training", "The selected model's loss in each epoch.", figure)


def box_plots(study: Study) -> Iterator[Plot]:
    run = study.selected.best_run
    for scenario, table in run.tests.items():
        figure, axes = _new("", axis_label(study.problem["objective_name"]))
        labels = [study.reference, "network", run.metrics["test"][scenario]["gap_to"]]
        columns = [table["reference"], table["net"], table["best"]]
        axes.boxplot(
            columns,
            tick_labels=labels,
            widths=0.5,
            medianprops={"color": COLOURS[0]},
            flierprops={"markersize": 2},
        )
        yield Plot(f"box_{scenario}", f"{scenario}: the objective over the test sites.", figure)


def histograms(study: Study) -> Iterator[Plot]:
    run = study.selected.best_run
    for scenario, table in run.tests.items():
        figure, axes = _new(_gain_label(study), "sites")
        gains = run.sign * (table["net"] - table["reference"])
        # With many sites, the few that lie far out show only on a logarithmic scale.
        axes.hist(gains, bins=50, color=COLOURS[0], log=len(gains) > 500)
        axes.axvline(0, color="black", linewidth=0.8)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
        axes.locator_params(axis="x", nbins=5)
        caption = f"{scenario}: paired differences. Right of the line the network is better."
        yield Plot(f"differences_{scenario}", caption, figure)


def baseline_gains(study: Study) -> Iterator[Plot]:
    tests = study.selected.best_run.metrics["test"]
    published = study.published.get("statistics", {})
    labels = list(next(iter(tests.values()))["gain_over"])
    if not labels:
        return
    figure, axes = _new("", axis_label(study.problem["objective_name"], "mean gain"))
    width = 0.8 / len(tests)
    for index, (scenario, test) in enumerate(tests.items()):
        places = [place - 0.4 + (index + 0.5) * width for place in range(len(labels))]
        colour = _series(index)["color"]
        bars = axes.bar(
            places, list(test["gain_over"].values()), width, color=colour, label=scenario
        )
        backing = {"facecolor": "white", "linewidth": 0, "pad": 0.3}
        axes.bar_label(bars, fmt="{:.3f}", fontsize=5.5, padding=2, bbox=backing)
        if scenario in published:
            gain = published[scenario]["mean_gain"]
            axes.axhline(
                gain,
                color=colour,
                linestyle="--",
                linewidth=0.8,
                zorder=0.9,
                label=f"paper, {scenario}",
            )
    axes.set_xticks(range(len(labels)), [label.replace(", ", "\n") for label in labels])
    axes.axhline(0, color="black", linewidth=0.8)
    axes.use_sticky_edges = False
    axes.margins(y=0.1)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    yield Plot("baselines", "The selected model's mean gain over each baseline.", figure)


def sensitivity_plots(study: Study) -> Iterator[Plot]:
    """The plots of each varied parameter, with each architecture's best run on validation."""
    architectures = dict.fromkeys(group.architecture for group in study.main)
    runs = {
        a: best_of(g for g in study.main if g.architecture == a).best_run for a in architectures
    }
    chosen, reference = study.selected.best_run, study.reference
    for name, shared in chosen.metrics["sensitivity"].items():
        for kind in ("objective", "gain"):
            y_label = (
                _gain_label(study)
                if kind == "gain"
                else axis_label(study.problem["objective_name"])
            )
            figure, axes = _new(axis_label(name), y_label)
            lines = [
                (label, run.metrics["sensitivity"][name]["net"], _series(i))
                for i, (label, run) in enumerate(runs.items())
            ]
            lines.append(
                (reference, shared["reference"], {"color": "grey", "linewidth": 3, "alpha": 0.5})
            )
            lines.append((shared["gap_to"], shared["best"], {"color": "black", "linestyle": ":"}))
            if kind == "objective":
                for i, (label, values) in enumerate(shared.get("baselines", {}).items(), len(runs)):
                    lines.append((label, values, _series(i) | {"linestyle": "--"}))
            for label, values, style in lines:
                values = np.array(values, float)  # None, for no feasible answer, leaves a gap.
                if kind == "gain":
                    values = chosen.sign * (values - np.array(shared["reference"], float))
                axes.plot(shared["values"], values, label=label, **style)
            _legend(figure)
            over = f", on average over {shared['over']}" if "over" in shared else ""
            yield Plot(f"{kind}_vs_{name}", f"The {kind} against {axis_label(name)}{over}.", figure)


def pictures(study: Study) -> Iterator[Plot]:
    """A solved site of each scenario, where the problem can draw one."""
    if (draw := extra(study.problem["name"], "draw")) is None:
        return
    for scenario, row in study.selected.best_run.first_rows.items():
        figure, axes = _new("", "")
        caption = f"{scenario}: {draw(axes, row)}"
        figure.legend(loc="outside upper center", ncols=2, frameon=False, markerscale=0.6)
        yield Plot(f"site_{scenario}", caption, figure)

"""What the measurements of a fit say, in words: how near each solver is, and which to take."""

from typing import Any

import pandas as pd

from calo.networks.policy import Policy

GAPS = 0.01, 0.001, 0.0001
ONE_START = "search, restarts=1"
_LEARNED = "net", "auto"
_WARN_ABOVE = 0.02
_STILL_FINDING = 0.02  # Of the sites.
FEASIBILITY = {
    "feasible_fraction": ("feasible", ".1%"),
    "worst_violation": ("worst violation", ".1e"),
}


def _solvers(quality: dict[str, Any]) -> dict[str, dict[str, Any]]:
    return {name: row for name, row in quality.items() if isinstance(row, dict)}


def fastest(quality: dict[str, Any]) -> list[dict[str, Any]]:
    """The fastest solver whose mean gap is within each of GAPS, or None."""
    rows = sorted(_solvers(quality).items(), key=lambda pair: pair[1]["us_per_site"])
    return [
        {"gap": gap, "solver": next((name for name, row in rows if row["mean_gap"] <= gap), None)}
        for gap in GAPS
    ]


def summary(policy: Policy) -> tuple[str, pd.DataFrame, str]:
    """What was measured, a table of text, and the advice."""
    assert policy.quality is not None
    quality = policy.quality
    rows = {
        name: {
            **{
                title: format(row[k], style)
                for k, (title, style) in FEASIBILITY.items()
                if k in row
            },
            "mean gap": f"{row['mean_gap']:.4%}",
            "95% interval": " to ".join(f"{end:.4%}" for end in row.get("mean_gap_interval", ())),
            "worst gap": f"{row['worst_gap']:.3%}",
            "µs a site": f"{row['us_per_site']:,.0f}",
        }
        for name, row in _solvers(quality).items()
    }
    remark = f"On {quality['sites']} sites, with gaps to the {quality['gap_to']}"
    if (unsolved := 1 - quality.get("solvable_fraction", 1)) > 0:
        remark += f". No solver met the constraints at {unsolved:.1%} of them. Gaps leave those out"
    if policy.steered is not None:
        remark = f"Steered by the channel: {', '.join(policy.steered.plan.beams)}. {remark}"
    return f"{remark}:", pd.DataFrame(rows).T, _advice(quality)


def _advice(quality: dict[str, Any]) -> str:
    if "unbounded" in quality or quality.get("solvable_fraction") == 0:
        return ""
    choices = quality.get("fastest") or fastest(quality)
    names = [one["solver"] for one in choices if one["solver"]]
    idle = "Training buys nothing here: a solver that needs none is as close, and faster."
    lines = [idle] if names and not set(names) & set(_LEARNED) else []
    lines += ["The fastest solver for a mean gap of"]
    lines += [f"  {100 * one['gap']:g}%: {one['solver'] or 'none of these'}" for one in choices]
    return "\n".join(lines)


def describe(policy: Policy) -> str:
    remark, table, advice = summary(policy)
    return "\n".join(filter(None, [remark, table.to_string(), advice]))


def warning(policy: Policy) -> str:
    assert policy.quality is not None
    quality = policy.quality
    if text := quality.get("unbounded"):
        return f"These gaps mean nothing, since {text}."
    if quality.get("solvable_fraction") == 0:
        return "No solver met the constraints at any measured site. Check their bounds."
    texts = _poor_network(policy), _unfinished_reference(quality), _unsound_reference(quality)
    return " ".join(filter(None, texts))


def _unsound_reference(quality: dict[str, Any]) -> str:
    return ((share := quality.get("not_converged", 0)) > 0) * (
        f"The true gaps may be larger: at {share:.1%} of the sites, the search that they are "
        "measured against has not converged to a local optimum."
    )


def _unfinished_reference(quality: dict[str, Any]) -> str:
    return ((share := quality.get("still_finding", 0)) > _STILL_FINDING) * (
        f"The true gaps may be larger: at {share:.0%} of the sites, the search that they are "
        "measured against was still finding better optima in the second half of its starts."
    )


def _poor_network(policy: Policy) -> str:
    assert policy.quality is not None
    quality, recipe = policy.quality, policy.recipe
    if (gap := quality["net"]["mean_gap"]) <= _WARN_ABOVE:
        return ""
    rows = _solvers(quality)
    better = fastest(quality)[0]["solver"] or min(rows, key=lambda name: rows[name]["mean_gap"])
    instead = f"Use {better}, which is {rows[better]['mean_gap']:.2%} from it, or train"
    return (
        f"The network alone is {gap:.1%} from the {quality['gap_to']}. "
        f"{'Train' if better == 'net' else instead} again with more of: epochs (now "
        f"{recipe.epochs}), candidates ({recipe.candidates}), depth ({recipe.depth}) or width "
        f"({recipe.width})."
    )

"""The battery's level is a variable too, so that the model is a sparse chain. It is convex."""

import casadi
import numpy as np

from benchmarks.suite.case import Array, Arrays, Case
from benchmarks.suite.interior import Interior, Model

BATTERY_J = 5


def _model(gain: tuple[int], arrival_j: tuple[int]) -> Model:
    names = "spent", "spilt", "level", "gain", "arrival"
    spent, spilt, level, gains, arrival = (casadi.SX.sym(name, *gain) for name in names)
    return Model(
        casadi.vertcat(spent, spilt, level),
        casadi.vertcat(gains, arrival),
        -casadi.sum1(casadi.log(1 + gains * spent)),
        casadi.vertcat(0, level[:-1]) + arrival - spent - spilt - level,
        (0, np.repeat([np.inf, np.inf, BATTERY_J], *gain)),
        (0, 0),
    )


def _answer(site: Arrays, x: Array) -> Arrays:
    """What the battery allows of this spending. The rest of each excess is spilt."""
    spent, spilt, level = x[: len(x) // 3].clip(0), np.zeros(len(x) // 3), 0.0
    for slot, arrival in enumerate(site["arrival_j"].tolist()):
        spent[slot] = min(spent[slot], level + arrival)
        level += arrival - spent[slot]
        spilt[slot], level = max(level - BATTERY_J, 0), min(level, BATTERY_J)
    return {"spent_j": spent, "spilt_j": spilt}


def truth(site: Arrays) -> Array:
    return np.log2(1 + site["gain"] * IPOPT.solve(site)["spent_j"]).mean(-1)


IPOPT = Interior(
    _model,
    lambda site: np.r_[site["gain"], site["arrival_j"]],
    lambda site, rng: np.r_[site["arrival_j"], 0 * site["gain"], 0 * site["gain"] + 1],
    _answer,
)
EXPERTS = [IPOPT.rival((1, 4), (1, 6), (1, 8), (1, 10), (1, 3000))]
CASE = Case("harvesting", "IPOPT", truth, EXPERTS, 100, trains=False)

"""The intervals that `fit` reports, beside the true mean gaps; and the time that measuring adds.

Usage: intervals.py [NAME ...]. Fits are those of beams.py. Where a truth is a local optimum, the
search's answer counts if it is better.
"""

import logging
import sys
import warnings

import numpy as np
import torch
from beams import facts
from iterations import CASES, model, with_truth

from calo.core.ranking import sign
from calo.evaluation.advice import warning

SLACK = 5e-4
# Where the truth is slow, there are fewer sites than 1,000.
FEWER = dict.fromkeys(
    """association surface_and_beams multicast cell_free dc3 power_splitting rate_splitting
    any_size umi_max_min""".split(),  # noqa: SIM905
    200,
) | {"many_links": 64, "energy_efficiency": 300, "three_links": 500, "noma": 500}


def row(name):
    times, (problem, site, truth) = facts(name), with_truth(name, FEWER.get(name, 1000))
    solver, scores = model(name, problem, "ours"), {}
    for one in ("net", "auto", "search"):
        found = solver.solve_arrays(site, solver=one)
        solved = found.get("status", "feasible") == "feasible"
        scores[one] = np.where(solved, sign(problem) * found["objective"], np.nan)
    best = np.fmax.reduce([sign(problem) * truth, *scores.values()])
    cells, within = [], True
    for one in ("net", "auto"):
        gaps = np.nan_to_num((best - scores[one]) / abs(best), nan=1)[np.isfinite(best)]
        low, high = solver.quality[one]["mean_gap_interval"]
        within &= low - SLACK <= gaps.mean() <= high + SLACK
        cells.append(f"{one} {100 * low:.3f} to {100 * high:.3f}, true {100 * gaps.mean():.3f}")
    warned = "may be larger" in warning(solver._policy)
    added = times["measuring_s"] / (times["fit_s"] - times["measuring_s"])
    print(
        f"{name}: {'; '.join(cells)}; {'within' if within else 'OUTSIDE'}{', warned' * warned}; "
        f"{solver.quality['sites']} sites; fit {times['fit_s']:.0f} s, measuring adds {added:.0%}",
        flush=True,
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or [name for name in CASES if name != "any_size"]:
        row(name)

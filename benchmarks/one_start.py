"""From one start to 99% of the truth: the search against IPOPT on a model that was scaled by hand.

Each side takes the fewest steps that reach that mean share. Builds are left out on both.
"""

from functools import partial
from importlib import import_module

import pandas as pd
import torch

from benchmarks.suite.case import Method, as_tensors, named
from benchmarks.suite.measure import measure
from benchmarks.suite.runner import kept_truth
from calo.solvers.dispatch import allocate

NAMES = "drone", "harvesting", "cell_free_large", "star_surface"
IPOPT_STEPS = {
    "drone": (90, 100, 120, 150, 3000),
    "harvesting": (6, 7, 8, 9),
    "cell_free_large": (27, 30, 33, 36, 40),
    "star_surface": (30, 35, 40, 50, 3000),
}
STEPS = 32, 64, 128, 256, 512, 1024, None


def searched(problem, site, steps):
    options = {"steps": steps, "restarts": 1, "compiled": True}
    return allocate(problem, "search", as_tensors(site), **options).allocation


torch.set_num_threads(1)
rows = {}
for name in NAMES:
    case = named(name)
    problem, site = case.problem(), case.sample(case.sites)
    ipopt = import_module(f"benchmarks.suite.cases.{name}").IPOPT
    methods = {
        "calo": [Method("search", partial(searched, problem), STEPS)],
        "IPOPT": [ipopt.rival(*((1, steps) for steps in IPOPT_STEPS[name]))],
    }
    points = measure(case, problem, site, kept_truth(name, case, site), methods, rounds=1)
    rows[name] = {}
    for side in methods:
        own = [point for point in points if point["side"] == side]
        good = [p for p in own if p["share"] >= 0.99] or [max(own, key=lambda p: p["share"])]
        best = min(good, key=lambda point: point["time_us"])
        rows[name] |= {side: best["effort"], f"{side} %": 100 * best["share"]}
        rows[name][f"{side} ms"] = best["time_us"] / 1000
    rows[name]["times faster"] = rows[name]["IPOPT ms"] / rows[name]["calo ms"]
print(pd.DataFrame(rows).T.infer_objects().round(2).to_string())

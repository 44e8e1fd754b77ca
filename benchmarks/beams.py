"""Default fits of the complex problems: their shares of the truth, and `net` beside the experts.

Usage: beams.py [--against PYTHONPATH] [NAME ...]. With --against, another release's default network
is timed too. Each fit runs in a process of its own, and is kept in outputs/. The 3GPP rows need
outputs/umi.npy, which channels_3gpp.py writes.
"""

import argparse
import json
import logging
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

import literature
import numpy as np
import torch
from iterations import CASES, case, model, seconds

import calo

NAMES = """umi_24_dbm umi_44_dbm downlink least_power least_power_complex umi_max_min
surface_and_beams covariances beyond_diagonal beyond_diagonal_symmetric multicast movable_antennas
cell_free sleeping_cells any_size wiretap power_splitting rate_splitting""".split()  # noqa: SIM905
SITES, ROUNDS = 2000, 5


def wmmse(power):
    return lambda site, steps: literature.wmmse_beams(site["h"], power, steps)


def duality(site, steps):
    return literature.duality_beams(site["h"] / literature.NOISE_W**0.5, site["target"], steps)


EXPERTS = {
    "umi_24_dbm": wmmse(10**-0.6),
    "umi_44_dbm": wmmse(10**1.4),
    "downlink": wmmse(100),
    "least_power": duality,
    "least_power_complex": duality,
}


def as_it_was_stated(problem):
    """For a release without `Covariance` and `Unitary`: by a factor, and by Cayley's transform."""
    (variable,), objective = problem.variables, problem.objective

    def cayley(site, x):
        skew = (x["a"] - x["a"].mT) + 1j * (x["a"] + x["a"].mT)
        turned = 2 * torch.linalg.solve(torch.eye(16) + skew, site["t"]) - site["t"]
        return (site["d"] + (site["r"] * turned).sum(-1)).abs() ** 2

    if variable.name == "theta":
        return replace(problem, variables=[calo.Real("a", (16, 16))], objective=cayley)
    factor = calo.Beam("v", (4, 4), power=10, per=2)
    return replace(
        problem, variables=[factor], objective=lambda s, x: objective(s, {"q": x["v"] @ x["v"].mH})
    )


def tiled(site, sites):
    return {name: values[torch.arange(sites) % len(values)] for name, values in site.items()}


def microseconds(calls, sites):
    """For a site, as the calls take turns."""
    times_s = [[seconds(call)[1] for call in calls] for _ in range(ROUNDS)]
    return [1e6 * median(own) / sites for own in zip(*times_s, strict=True)]


def fit(name):
    """With an empty cache, so that it pays for its build."""
    from calo.evaluation import quality

    measure, times_s = quality.measure, []
    quality.measure = lambda *given: times_s.append(seconds(measure, *given)[1])
    with tempfile.TemporaryDirectory() as os.environ["XDG_CACHE_HOME"]:
        solver, fit_s = seconds(model, name, CASES[name]()[0], "ours")
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    fastest = solver.quality["fastest"]
    return {"fit_s": fit_s, "measuring_s": times_s[0], "peak_gb": peak_gb, "fastest": fastest}


def their_time(name):
    """Weights change no time, so it hardly trains."""
    if restated := not hasattr(calo, "Unitary"):
        calo.Unitary = calo.Covariance = lambda name, *_, **__: calo.Real(name)
    problem, site, _ = case(name)
    if restated and problem.variables[0].name in ("theta", "q"):
        problem = as_it_was_stated(problem)
    solver, site = (
        calo.fit(problem, epochs=1, fresh_steps=1, progress=False),
        tiled(site, SITES // 4),
    )
    return min(microseconds([partial(solver.allocate, site)], SITES // 4))


def in_process(task, name, path=""):
    paths = os.pathsep.join(filter(None, [path, os.environ.get("PYTHONPATH")]))
    command = [sys.executable, __file__, "--task", task, name]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": paths}))


def facts(name):
    if not (kept := Path("outputs", "models-ours", f"{name}.json")).exists():
        kept.parent.mkdir(parents=True, exist_ok=True)
        shutil.rmtree(kept.with_suffix(""), ignore_errors=True)
        kept.write_text(json.dumps(in_process("fit", name)))
    return json.loads(kept.read_text())


def report(name, against):
    (problem, site, shares), fitted = case(name), facts(name)
    solver, many = model(name, problem, "ours"), tiled(site, SITES)
    net, auto = (shares(solver.solve_arrays(site, solver=one)) for one in ("net", "auto"))
    print(
        f"{name}: fit in {fitted['fit_s']:.0f} s and {fitted['peak_gb']:.2f} GB; "
        f"net {net.mean():.4%}, worst {net.min():.2%}; auto {auto.mean():.4%}, "
        f"worst {auto.min():.2%}; the fastest are "
        + ", ".join(str(one["solver"]) for one in fitted["fastest"])
    )
    calls, arrays = {"net": partial(solver.allocate, many)}, {k: v.numpy() for k, v in many.items()}
    if expert := EXPERTS.get(name):
        sizes = dict(zip(("users", "antennas"), site["h"].shape[1:], strict=True))
        calls["net as C"], first = (
            partial(solver.compile(sizes), arrays),
            {k: v.numpy() for k, v in site.items()},
        )
        wanted = [0, 0.999, net.mean(), 1 - 1e-9][: 4 if expert is duality else 3]
        for steps in range(200):
            value = problem.evaluate(site, {"w": expert(first, steps)}).numpy()
            share = np.mean(shares({"objective": value}))
            if left := [one for one in wanted if one <= share]:
                calls[f"the expert's {steps} steps ({share:.4%})"] = partial(expert, arrays, steps)
            if not (wanted := [one for one in wanted if one not in left]):
                break
    times = dict(zip(calls, microseconds(calls.values(), SITES), strict=True))
    if against and name.startswith(("surface", "covariances", "beyond")):
        times["the other release"] = in_process("their_time", name, against)
    print("   ", "; ".join(f"{label} {time:,.1f} µs" for label, time in times.items()), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--against")
    parser.add_argument("--task", choices=["fit", "their_time"], help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    for name in arguments.names:
        if arguments.task:
            print(json.dumps(globals()[arguments.task](name)))
        else:
            report(name, arguments.against)

"""Train the gallery's problems with no settings, and measure them against their truths.

Usage: PYTHONPATH=tests default_fits.py [--seeds 0,1,2] [--droo data_10.mat] [NAME ...]
"""

import argparse
import resource
import time
from dataclasses import replace

import scipy.io
import torch
from gallery import GALLERY

import calo
from calo.core.batch import count
from calo.evaluation.metrics import timed
from calo.solvers.dispatch import allocate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", default=list(GALLERY))
parser.add_argument("--seeds", default="0")
parser.add_argument("--droo", help="test offloading on the last 6,000 rows of its authors' data")
arguments = parser.parse_args()
torch.set_num_threads(1)
SITES = {"association": 1000, "surface_and_beams": 200}

print("problem            seed  fit s  solver   share %  worst %  µs a site  speed-up")
for name in arguments.names:
    entry = GALLERY[name]
    problem = entry.problem()
    if name == "offloading" and arguments.droo:
        data = scipy.io.loadmat(arguments.droo)
        site = entry.sites(6000) | {"h": torch.tensor(data["input_h"][-6000:]).contiguous()}
        optimum = data["output_obj"][-6000:, 0]
    else:
        site = entry.sites(SITES.get(name, 2000))
        optimum = entry.optimum(site)

    def run(solver, policy=None, problem=problem, site=site):
        return timed(lambda: allocate(problem, solver, site, policy).allocation, 1)

    results = {"search": run("search")}
    for seed in map(int, arguments.seeds.split(",")):
        start_s = time.perf_counter()
        solver = calo.fit(problem, seed=seed, progress=False)
        fit_s = time.perf_counter() - start_s
        results |= {kind: run(kind, solver._policy) for kind in ("net", "auto")}
        for kind in ("net", "auto", "search"):
            allocation, seconds = results[kind]
            shares = 100 * entry.shares(problem.evaluate(site, allocation), optimum)
            print(
                f"{name:18} {seed:4} {fit_s:6.0f}  {kind:7} {shares.mean():8.4f} "
                f"{shares.min():8.2f} {1e6 * seconds / count(site):10,.1f} "
                f"{results['search'][1] / seconds:8.1f}x",
                flush=True,
            )
        if name == "water_filling":
            large = replace(problem, sizes={"channels": 256}).sample(500)
            shares = 100 * entry.shares(
                problem.evaluate(large, solver.allocate(large)), entry.optimum(large)
            )
            print(
                f"{'  on 256 channels':18} {seed:4} {'':6}  net     "
                f"{shares.mean():8.4f} {shares.min():8.2f}"
            )
print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")

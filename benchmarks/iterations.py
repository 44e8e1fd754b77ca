"""`search` and `auto` on the gallery and on tests/literature.py: shares of the truth, and times.

Usage: iterations.py [--against PYTHONPATH] [--solvers search auto] [NAME ...]. With --against,
another release takes turns with this one. Truths and models are kept in outputs/. The 3GPP rows
need outputs/umi.npy, which channels_3gpp.py writes.
"""

import argparse
import json
import logging
import os
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import literature
import numpy as np
import torch
import truths
from gallery import EXAMPLES, GALLERY
from numpy.random import default_rng as rng

import calo

# 200 sites each, but more where torch needs them to reach its speed.
SMALL = "water_filling", "offloading", "max_min_sinr", "noma", "energy_efficiency", "three_links"
SITES = dict.fromkeys(SMALL, 2000) | {"many_links": 64}


def umi(dbm, goal=literature.downlink):
    channels = np.load("outputs/umi.npy")
    problem, truth = goal(8, 32, 10 ** (dbm / 10 - 3), channels[:3000])
    return (
        problem,
        truth,
        lambda n, seed: {"h": torch.from_numpy(rng(seed).permutation(channels[3000:])[:n])},
    )


def any_size():
    """It trains on 2 to 8 users and 8 to 32 antennas, and is tested on 16 and 128."""
    problem, truth = literature.downlink(calo.Uniform(2, 8), calo.Uniform(8, 32), 100)
    return problem, truth, lambda n, seed: literature.downlink(16, 128)[0].sample(n, seed=seed)


def dc3():
    problem = calo.get_problem(str(EXAMPLES / "dc3.py"))
    return problem, partial(truths.dc3, data=problem.objective.__globals__, convex=True)


CASES = {
    **{k: lambda e=e: (e.problem(), e.truth, e.sites) for k, e in GALLERY.items()},
    "noma": lambda: (calo.get_problem(str(EXAMPLES / "noma.py")), truths.noma),
    "dc3": dc3,
    "small_downlink": literature.downlink,
    "downlink": partial(literature.downlink, 8, 32, 100),
    "umi_24_dbm": partial(umi, 24),
    "umi_44_dbm": partial(umi, 44),
    "any_size": any_size,
    "umi_max_min": partial(umi, 24, literature.max_min_beams),
    "least_power_complex": partial(literature.least_power, bounded=False),
    "beyond_diagonal_symmetric": partial(literature.beyond_diagonal, symmetric=True),
    **{
        name: getattr(literature, name)
        for name in """least_power multicast movable_antennas covariances beyond_diagonal cell_free
        energy_efficiency three_links many_links sleeping_cells wiretap power_splitting
        rate_splitting""".split()  # noqa: SIM905
    },
}


def with_truth(name, sites, seed=2026):
    problem, truth, *draw = CASES[name]()
    site = draw[0](sites, seed) if draw else problem.sample(sites, seed=seed)
    if not (kept := Path(f"outputs/truths/{name}-{sites}-{seed}.npy")).exists():
        kept.parent.mkdir(parents=True, exist_ok=True)
        np.save(kept, truth({key: values.numpy() for key, values in site.items()}))
    return problem, site, np.load(kept)


def case(name, seed=2026):
    """The problem, its sites, and a function from their objectives to shares of the truth."""
    problem, site, best = with_truth(name, SITES.get(name, 200), seed)

    def shares(found):
        value = found["objective"]
        share = GALLERY[name].shares(value, best) if name in GALLERY else value / best
        share = np.where(best > 0, 1 / share, share) if not problem.maximize else share
        return np.where(found.get("status", "feasible") == "feasible", share, 0)[~np.isnan(best)]

    return problem, site, shares


def model(name, problem, tag):
    if not (kept := Path("outputs", f"models-{tag}", name)).exists():
        calo.fit(problem, progress=False).save(kept)
    return calo.load(kept, problem)


def seconds(function, *arguments):
    start_s = time.perf_counter()
    return function(*arguments), time.perf_counter() - start_s


def row(name, solver, tag):
    """Times are without the build, which a first call pays."""
    problem, site, shares = case(name)
    learned = model(name, problem, tag) if solver == "auto" else None
    options = {"problem": problem, "model": learned, "solver": solver}
    solve = one = partial(calo.solve_arrays, **options)
    each = [{k: v[n : n + 1].numpy() for k, v in site.items()} for n in range(5)]
    if hasattr(calo, "compile"):
        solve = partial(solve, compiled=True)
        pairs = ((p.shape, site[p.name].shape[1:]) for p in problem.parameters)
        sizes = {k: n for pair in pairs for k, n in zip(*pair, strict=True) if isinstance(k, str)}
        one = learned.compile(sizes, "auto") if learned else calo.compile(problem, sizes)
    _, first_s = seconds(solve, each[0])
    found, batch_s = seconds(solve, site)
    share = shares(found)
    return {
        "mean": share.mean(),
        "worst": share.min(),
        "off": int((share < 0.99).sum()),
        "batch_us": 1e6 * batch_s / len(found["objective"]),
        "one_us": 1e6 * np.mean([seconds(one, some)[1] for some in each]),
        "first_s": first_s,
    }


def in_process(name, solver, tag, path=""):
    paths = os.pathsep.join(filter(None, [path, os.environ.get("PYTHONPATH")]))
    command = [sys.executable, __file__, "--row", tag, "--solvers", solver, "--", name]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": paths}))


def text(row):
    return (
        "{mean:9.4%} worst {worst:7.2%}, {off:2} 1% off, {batch_us:9,.0f} µs in a batch, "
        "{one_us:9,.0f} alone, first call {first_s:4.1f} s"
    ).format(**row)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--solvers", nargs="+", default=["search", "auto"])
    parser.add_argument("--against")
    parser.add_argument("--row", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    if arguments.row:
        print(json.dumps(row(arguments.names[0], arguments.solvers[0], arguments.row)))
        return
    for solver in arguments.solvers:
        ratios = []
        for name in arguments.names:
            ours = in_process(name, solver, "ours")
            print(f"{solver:6} {name:18}", text(ours), flush=True)
            if arguments.against:
                theirs = in_process(name, solver, "theirs", arguments.against)
                print(f"{'the other release':>25}", text(theirs), flush=True)
                ratios.append([theirs[key] / ours[key] for key in ("batch_us", "one_us")])
        if ratios:
            batch, one = map(geometric_mean, zip(*ratios, strict=True))
            print(f"{solver}: {batch:.1f} times as fast in a batch, and {one:.0f} for one site")


if __name__ == "__main__":
    main()

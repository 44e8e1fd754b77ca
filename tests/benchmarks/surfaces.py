"""The shipped models of double_ris_multiuser and ris_downlink, against classical solvers.

Usage: surfaces.py [multiuser] [downlink]
"""

import sys
from functools import partial
from pathlib import Path

import pandas as pd
import torch

import calo
from calo.evaluation.metrics import timed
from calo.files.sites import read_sites
from calo.solvers.dispatch import allocate


def run(problem, solver, site, **options):
    """Each site's objective, NaN where it is not feasible, and the µs a site."""
    call = partial(allocate, problem, solver, site, calo.load(problem.model, problem)._policy)
    found, seconds = timed(lambda: call(**options).allocation, 1)
    values = problem.evaluate(site, found).where(problem.feasible(site, found), torch.nan)
    return values, 1e6 * seconds / len(values)


def newton(problem, site, steps):
    """The polish of `auto` from one fixed start, with no network."""
    logits = torch.tensor([1.0, 2, -1, 0, 0, 0, 0, *[0] * site["user_x_m"].shape[1]])
    start = problem.decode(site, logits.expand(len(site["elements"]), -1))
    return problem.polish(site, start, steps=steps)


def multiuser():
    problem = calo.get_problem("double_ris_multiuser")
    known = pd.read_csv(Path(__file__).parent.parent / "data" / "multiuser_best_known.csv")
    cases = {"reference": (read_sites(problem, known).site, torch.tensor(known.rate_bps_hz))}
    for scenario, sites in {"urban": 700, "rural": 700, "wide": 600}.items():
        site = problem.sample(sites, scenario, seed=2026)
        best, us = run(problem, "search", site)
        print(f"{scenario}: the search solves {best.isfinite().sum()} sites; {us:,.0f} µs a site")
        cases[scenario] = site, best
        many = problem.sample(2000, scenario, seed=2027)
        net_us, slsqp_us = (run(problem, name, many)[1] for name in ("net", "slsqp"))
        print(f"  on 2,000 sites: net {net_us:.1f} µs a site, slsqp {slsqp_us:,.0f}")
    slsqp = problem.solvers["slsqp"]
    solvers = {"net": "net", "auto": "auto", "slsqp": slsqp}
    solvers |= {f"slsqp, tolerance {t}": partial(slsqp, tolerance=t) for t in (1e-4, 1e-5)}
    solvers |= {f"Newton, {n} steps": partial(newton, problem, steps=n) for n in (6, 10, 16)}
    for label, (site, best) in cases.items():
        for name, solver in solvers.items():
            values, us = run(problem, solver, site)
            gaps = (1 - values / best)[values.isfinite() & best.isfinite()]
            print(
                f"{label:10} {name:24} solves {len(gaps) / best.isfinite().sum():.2%}; mean gap "
                f"{gaps.mean():.4%}, worst {gaps.max():.3%}; {us:,.1f} µs a site",
                flush=True,
            )


def downlink():
    problem, coarse = (calo.get_problem("ris_downlink", bits=bits) for bits in (None, 2))
    for scenario in ("low_power", "high_power"):
        site = problem.sample(1000, scenario, seed=2026)
        limit, us = run(problem, "alternation", site)
        error = limit.std() / len(limit) ** 0.5
        print(f"{scenario}: alternation {limit.mean():.4f} ± {error:.4f}; {us:,.0f} µs a site")
        found = {name: run(problem, name, site) for name in ("net", "auto")}
        for plain in (False, True):
            solver = partial(problem.solvers["alternation"], plain=plain)
            for steps in [*range(1, 16), *range(16, 200, 4)]:
                if (
                    problem.evaluate(site, solver(site, steps=steps)).mean()
                    >= found["net"][0].mean()
                ):
                    break
            found[f"{'plain ' * plain}alternation, {steps} rounds"] = run(
                problem, solver, site, steps=steps
            )
        found |= {f"2 bits, {k}": run(coarse, k, site) for k in ("net", "auto", "alternation")}
        for name, (values, us) in found.items():
            share = values.mean() / limit.mean()
            print(f"  {name:30} {values.mean():.4f} = {share:.2%}; {us:,.0f} µs a site", flush=True)
    start = problem.solvers["alternation"](site, steps=5)
    for steps in (1, 2):
        us = run(problem, "alternation", site, steps=steps, start=start)[1]
        print(f"  {steps} rounds from a start: {us:,.0f} µs a site")


torch.set_num_threads(1)
for name in sys.argv[1:] or ["multiuser", "downlink"]:
    {"multiuser": multiuser, "downlink": downlink}[name]()

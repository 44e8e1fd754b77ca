"""Under hidden parameters: how true the reported objective is, and how the memory grows."""

import resource
import subprocess
import sys

import numpy as np
import torch

import calo
from benchmarks.suite.case import TEST_SEED, named

USUAL_SITES, CHECKED_SITES, FRESH_DRAWS = 200, 8, 16_384


def peak_gb(sites):
    """Of a process of its own, which solves so many sites of the estimated channels."""
    return float(subprocess.check_output([sys.executable, __file__, str(sites)], text=True))


def fresh_mean(problem, site, answer, draws):
    """One site's objective on plain draws. What adapts is solved for as a user would."""
    drawn = problem.sample(draws, seed=1)
    rows = {
        p.name: drawn[p.name] if p.hidden else site[p.name].expand_as(drawn[p.name])
        for p in problem.parameters
    }
    kept = {name: np.repeat(value[None], draws, 0) for name, value in answer.items()}
    if any(variable.adapts for variable in problem.variables):
        options = {"problem": problem, "solver": "search", "keep": list(kept)}
        return calo.solve_arrays(rows | kept, **options)["objective"].mean()
    return problem.evaluate(rows, kept).mean().item()


def reported_errors(name, draws):
    problem = named(name).problem()
    sites = problem.sample(CHECKED_SITES, seed=TEST_SEED)
    found, errors = calo.solve_arrays(sites, problem=problem, solver="search"), []
    for row, reported in enumerate(found["objective"]):
        answer = {v.name: found[v.name][row] for v in problem.variables if not v.adapts}
        site = {key: values[row] for key, values in sites.items()}
        errors.append(reported / fresh_mean(problem, site, answer, draws) - 1)
    worst = max(map(abs, errors))
    stated = (found["objective_standard_error"] / found["objective"]).mean()
    print(f"{name}: {np.mean(errors):+.2%} off, at worst {worst:.2%}; stated {stated:.2%}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    if sys.argv[1:]:
        estimated = named("estimated_channels").problem()
        calo.solve_arrays(estimated.sample(int(sys.argv[1])), problem=estimated, solver="search")
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
    else:
        reported_errors("estimated_channels", 16 * FRESH_DRAWS)
        reported_errors("two_timescales", FRESH_DRAWS)
        for count in (USUAL_SITES, 10 * USUAL_SITES):
            print(f"{count} sites: {peak_gb(count):.2f} GB", flush=True)

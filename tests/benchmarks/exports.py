"""Every real-valued built-in and gallery problem as C, under both compilers and their sanitizers.

Usage: exports.py [NAME ...]. Gallery models are fitted once, and kept in outputs/gallery.
"""

import sys
import tempfile
import time
from pathlib import Path

import native
import torch
from gallery import EXAMPLES

import calo
from calo.core.problem import named_scenario, sizes_at
from calo.core.scenario import stream
from calo.export.slots import flat_sites, output_slots
from calo.problems import built_in

SIZES = {
    "double_ris": {},
    "double_ris_outage": {},
    "double_ris_multiuser": {"users": 3},
    "multicell": {"links": 10},
    "multicell_qos": {"links": 10},
    "water_filling_sizes": {"channels": 64},
    **{name: {} for name in ("offloading", "association", "max_min_sinr", "noma", "dc3")},
}


def solver_of(name):
    if name in built_in():
        return calo.load(calo.get_problem(name).model)
    problem, kept = calo.get_problem(str(EXAMPLES / f"{name}.py")), Path("outputs/gallery", name)
    if not kept.exists():
        calo.fit(problem, progress=False).save(kept)
    return calo.load(kept, problem)


torch.set_num_threads(1)
for name in sys.argv[1:] or SIZES:
    solver, sizes = solver_of(name), SIZES[name]
    problem = solver.problem
    scenario = "wide" if name.startswith("double_ris") else None
    site = named_scenario(problem, scenario, sizes).draw(500, stream(2026, "exports"))
    sizes = sizes_at(problem, site)
    ours = solver.allocate(site)
    solved, expected = problem.feasible(site, ours), problem.evaluate(site, ours)
    with tempfile.TemporaryDirectory() as folder:
        start_s = time.perf_counter()
        solver.export(source := Path(folder, "model.c"), SIZES[name])
        export_s = time.perf_counter() - start_s
        for compiler, flags in [
            (c, f) for f in (native.SANITIZED, native.FAST) for c in ("clang", "gcc")
        ]:
            solve = native.build(source, compiler, flags)
            results, codes, seconds = solve(flat_sites(site))
            found = output_slots(problem, sizes).split(torch.from_numpy(results))
            good = torch.from_numpy(codes == 0)
            assert good.equal(problem.feasible(site, found)), "a code is wrong"
            errors = (found[problem.objective_name] / expected - 1).abs()[good & solved]
            assert errors.median() < 1e-4, "it disagrees with torch"
        seconds = sorted(solve(flat_sites(site).repeat(4, 1))[2] for _ in range(5))[2]
    print(
        f"{name:21} {1e6 * seconds:7.2f} µs a site; feasible {good.sum()} (torch {solved.sum()}); "
        f"99% within {errors.quantile(0.99):.0e}; export {export_s:.0f} s",
        flush=True,
    )

"""Every built-in and gallery problem as C and ONNX: the export's time, and the result's.

Usage: exports.py [--against FOLDER] [NAME ...]. The C runs under both compilers and their
sanitizers. Gallery models are fitted once, and kept in outputs/gallery. FOLDER holds NAME.c, NAME.h
and NAME.onnx from another release, which are then timed in turns with these.
"""

import argparse
import logging
import tempfile
import time
from functools import partial
from itertools import islice
from pathlib import Path
from statistics import median

import native
import torch
from gallery import EXAMPLES

import calo
from calo.core.batch import slices, take
from calo.core.problem import named_scenario, sizes_at
from calo.core.scenario import stream
from calo.evaluation.metrics import timed
from calo.export.flat import flat_sites, output_layout
from calo.export.onnx import as_feed, open_session
from calo.problems import built_in

GALLERY = "water_filling offloading association max_min_sinr noma dc3 surface_and_beams"
SIZES = {
    "double_ris": {},
    "double_ris_outage": {},
    "double_ris_multiuser": {"users": 3},
    "multicell": {"links": 10},
    "multicell_qos": {"links": 10},
    "ris_downlink": {"users": 4, "antennas": 6, "elements": 100},
    "water_filling_sizes": {"channels": 64},
    **{name: {} for name in GALLERY.split()},
}


def solver_of(name):
    if name in built_in():
        return calo.load(calo.get_problem(name).model)
    problem, kept = calo.get_problem(str(EXAMPLES / f"{name}.py")), Path("outputs/gallery", name)
    if not kept.exists():
        calo.fit(problem, progress=False).save(kept)
    return calo.load(kept, problem)


def in_turns(*clocks):
    """The first one's median, and its median ratio to the second, so a busy spell slows both."""
    times = [[clock() for clock in clocks] for _ in range(9)]
    ratio = f" ({median(a / b for a, b in times):.2f}x)" if len(clocks) > 1 else ""
    return f"{1e6 * median(row[0] for row in times):,.2f} µs{ratio}"


def seconds_a_site(session, feeds, rows):
    return timed(lambda: [session.run(None, feed) for feed in feeds], 0.02)[1] / len(feeds) / rows


def check(solver, site, source):
    problem, ours = solver.problem, solver.allocate(site)
    solved, expected = problem.feasible(site, ours), problem.evaluate(site, ours)
    for compiler in ("clang", "gcc"):
        for flags in (native.SANITIZED, native.FAST):
            results, codes, _ = native.build(source, compiler, flags)(flat_sites(site))
            found = output_layout(problem, sizes_at(problem, site)).split(torch.from_numpy(results))
            assert torch.from_numpy(codes == 0).equal(solved), "a status differs"
            assert problem.feasible(site, found).equal(solved), "a status is wrong"
            errors = (found[problem.objective_name] / expected - 1).abs()[solved]
            assert errors.median() < 1e-4, "it disagrees with torch"
    return f"99% within {errors.quantile(0.99):.0e}"


def measure(name, folder, against, quick):
    solver, scenario = solver_of(name), "wide" if name.startswith("double_ris") else None
    site = named_scenario(solver.problem, scenario, SIZES[name]).draw(500, stream(2026, "exports"))
    facts, flat = [], flat_sites(site)
    for ending, sizes in ((".c", SIZES[name]), (".onnx", None)):
        start_s = time.perf_counter()
        solver.export(folder / f"{name}{ending}", sizes)
        facts.append(f"export {ending} {time.perf_counter() - start_s:.1f} s")
    facts += [] if quick else [check(solver, site, folder / f"{name}.c")]
    folders = [folder] + [against] * bool(against and (against / f"{name}.c").exists())
    builds = [native.build(one / f"{name}.c", "gcc", native.FAST) for one in folders]
    many = flat.repeat(max(1, int(0.05 / builds[0](flat)[2] / len(flat))), 1)
    facts.append("C " + in_turns(*(lambda run=run: run(many)[2] for run in builds)))
    sessions = [open_session(one / f"{name}.onnx") for one in folders]
    for rows in (1, 500):
        feeds = [as_feed(take(site, part)) for part in islice(slices(500, rows), 20)]
        clocks = (partial(seconds_a_site, session, feeds, rows) for session in sessions)
        facts.append(f"ONNX of {rows} " + in_turns(*clocks))
    print(f"{name:21}", "; ".join(facts), flush=True)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", default=list(SIZES))
parser.add_argument("--against", type=Path)
parser.add_argument("--quick", action="store_true", help="only the times")
arguments = parser.parse_args()
torch.set_num_threads(1)
logging.disable(logging.WARNING)
for name in arguments.names:
    with tempfile.TemporaryDirectory() as folder:
        measure(name, Path(folder), arguments.against, arguments.quick)

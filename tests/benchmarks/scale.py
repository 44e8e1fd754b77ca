"""How time and memory grow with the number of sites."""

import tempfile

from measure import measure

WRITE = """
import calo, pandas as pd
frame = pd.DataFrame(calo.get_problem().sample({0}, "wide")).drop(columns="min_spacing_m")
frame.astype({{"antennas": int, "elements": int}}).to_csv("{0}.csv", index_label="id")
"""
PROVE = """
import calo
from calo.solvers.dispatch import allocate
problem = calo.get_problem()
site = problem.sample({0}, "urban")
proof = allocate(problem, "exact", site)
assert (proof.bound - problem.evaluate(site, proof.allocation)).max() <= 1e-5
"""

with tempfile.TemporaryDirectory() as folder:
    times_s = []
    for rows in (100_000, 1_000_000):
        measure("-c", WRITE.format(rows), cwd=folder)
        seconds, peak_gb = measure("-m", "calo", "solve", f"{rows}.csv", "-o", "a.csv", cwd=folder)
        times_s.append(seconds)
        print(f"calo solve, {rows:,} rows: {seconds:.1f} s, peak {peak_gb:.2f} GB")
    print(f"ratio of times: {times_s[1] / times_s[0]:.1f}")
    for sites in (100_000, 400_000):
        seconds, peak_gb = measure("-c", PROVE.format(sites), cwd=folder)
        print(f"exact, {sites:,} sites, all proven: {seconds:.1f} s, peak {peak_gb:.2f} GB")

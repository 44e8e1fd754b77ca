"""How time and memory grow with the number of sites."""

import subprocess
import sys
import tempfile

from measure import measure

WRITE = """
import calo, pandas as pd
frame = pd.DataFrame(calo.get_problem().sample({0}, "wide")).drop(columns="min_spacing_m")
frame.astype({{"antennas": int, "elements": int}}).to_csv("{0}.csv", index_label="id")
"""
# Both without their start-up, in turns, on one thread.
AGAINST_ARROW = """
import statistics, time, pyarrow, torch
from pyarrow import csv
import calo.commands
from calo.cli import main
torch.set_num_threads(1), pyarrow.set_cpu_count(1)

def seconds(function, *arguments):
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start

times = []
for _ in range(3):
    ours = seconds(main, "solve 1000000.csv --solver net -o a.csv".split())
    reading = seconds(csv.read_csv, "1000000.csv", csv.ReadOptions(use_threads=False))
    arrow = reading + seconds(csv.write_csv, csv.read_csv("a.csv"), "b.csv")
    times.append((ours, arrow, ours / arrow))
medians = map(statistics.median, zip(*times))
print("net {:.1f} s, Arrow's reading and writing {:.1f} s, ratio {:.2f}".format(*medians))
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
    net = "solve", "1000000.csv", "--solver", "net", "-o", "a.csv"
    print("with net: {:.1f} s, peak {:.2f} GB".format(*measure("-m", "calo", *net, cwd=folder)))
    subprocess.run([sys.executable, "-c", AGAINST_ARROW], cwd=folder, check=True)
    for sites in (100_000, 400_000):
        seconds, peak_gb = measure("-c", PROVE.format(sites), cwd=folder)
        print(f"exact, {sites:,} sites, all proven: {seconds:.1f} s, peak {peak_gb:.2f} GB")

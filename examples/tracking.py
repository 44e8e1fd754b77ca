"""Follow moving channels with a few rounds a slot, and plot the rate over time.

Usage: tracking.py [FIGURE.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import calo

SLOTS, SITES, STEPS = 30, 200, 3
CORRELATION, TURN_RAD = 0.99, 0.1

problem = calo.get_problem("ris_downlink")


def moved(site, spread, rng):
    """The direct paths fade a little, and each user's path from the surface turns."""
    fresh = spread * (rng.normal(size=(*site["direct"].shape, 2)) @ [1, 1j]) / np.sqrt(2)
    turn = np.exp(1j * rng.normal(0, TURN_RAD, (*site["weight"].shape, 1)))
    direct = CORRELATION * site["direct"] + np.sqrt(1 - CORRELATION**2) * fresh
    return site | {"direct": direct, "ris_user": site["ris_user"] * turn}


def solve(site, **options):
    return calo.solve_arrays(site, problem=problem, solver="alternation", **options)


def track(slots=SLOTS, sites=SITES, steps=STEPS):
    """Mean rates in each slot, by method."""
    rng = np.random.default_rng(0)
    site = {k: v.numpy() for k, v in problem.sample(sites, "high_power").items()}
    # Weights go as the inverse of the direct path's mean gain.
    scale = (abs(site["direct"]) ** 2).mean(-1) * site["weight"]
    spread = np.sqrt(scale.mean() / site["weight"])[..., None]
    tracked = first = full = solve(site)
    rates = []
    for _ in range(slots):
        site = moved(site, spread, rng)
        late = solve(site, start=full, steps=0)
        tracked, full = solve(site, start=tracked, steps=steps), solve(site)
        found = {
            "full solve": full,
            f"{steps} rounds from the last answer": tracked,
            "last slot's full solve": late,
            "first slot's answer": solve(site, start=first, steps=0),
        }
        rates.append({label: one["rate_bps_hz"].mean() for label, one in found.items()})
    return {label: np.array([slot[label] for slot in rates]) for label in rates[0]}


if __name__ == "__main__":
    curves = track()
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.add_subplot(xlabel="slot", ylabel="mean rate (bit/s/Hz)")
    for label, rates in curves.items():
        axes.plot(range(1, SLOTS + 1), rates, label=label)
        print(f"{label}: {rates.mean() / curves['full solve'].mean():.2%}")
    axes.legend()
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "tracking.png", dpi=150)

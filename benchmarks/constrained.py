"""Problems with constraints, against truths and classical solvers of their own.

Usage: PYTHONPATH=tests constrained.py [--seeds 0,1,2] [dc3 dc3_sine noma]
"""

import argparse
import time
from functools import partial

import numpy as np
import torch
import truths
from gallery import EXAMPLES
from scipy import linalg, sparse

import calo
from calo.evaluation.metrics import timed
from calo.export.onnx import as_feed
from calo.solvers.dispatch import allocate


def show(label, problem, site, truth, solver, policy=None, rival_s=None):
    found, seconds = timed(lambda: allocate(problem, solver, site, policy).allocation, 2)
    feasible, possible = problem.feasible(site, found).numpy(), ~np.isnan(truth)
    shares = 100 * (problem.evaluate(site, found).numpy() / truth)[feasible & possible]
    print(
        f"{label:28} solves {feasible[possible].mean():.2%} of {possible.sum()} possible sites "
        f"and {feasible[~possible].sum()} others; share {shares.mean():.4f}%, at worst "
        f"{shares.min():.2f}%; {1e6 * seconds / len(truth):,.1f} µs a site"
        + (f"; {rival_s / seconds:,.1f}x SLSQP" if rival_s else ""),
        flush=True,
    )
    return found


def fitted(problem, seed):
    start_s = time.perf_counter()
    policy = calo.fit(problem, seed=seed, progress=False)._policy
    print(f"Seed {seed}: fit in {time.perf_counter() - start_s:.0f} s")
    return policy


def osqp_frontier(data, truth):
    """On the null space, factorised once, with each row starting from the last one's answer."""
    import osqp

    q, p, a, g, h = (data[name].numpy() for name in "qpAGh")
    basis, centres = linalg.null_space(a), data["TEST_X"] @ np.linalg.pinv(a).T
    for tolerance in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4):
        solver, steps = osqp.OSQP(), np.empty((len(centres), 50))
        matrices = sparse.csc_matrix(basis.T * q @ basis), sparse.csc_matrix(g @ basis)
        options = {"eps_abs": tolerance, "eps_rel": tolerance, "check_termination": 5}
        solver.setup(matrices[0], 0 * h, matrices[1], h - np.inf, h, verbose=False, **options)
        start_s, rooms = time.perf_counter(), h - centres @ g.T
        for row, linear in enumerate((centres * q + p) @ basis):
            solver.update(q=linear, u=rooms[row])
            steps[row] = solver.solve(raise_error=True).x
        used = (steps @ (g @ basis).T / rooms).max(1, keepdims=True)
        y = centres + steps / np.maximum(used, 1) @ basis.T  # Stepped back until feasible.
        us = 1e6 * (time.perf_counter() - start_s) / len(y)
        share = 100 * ((y**2 @ q / 2 + y @ p) / truth).mean()
        print(f"OSQP, tolerance {tolerance:g}: share {share:.4f}%; {us:.0f} µs a site")


def admm_frontier(data, truth):
    """All rows at once, since they share their matrices. The penalty is the best of several."""
    q, p, a, g, h = (data[name].numpy() for name in "qpAGh")
    basis, inverse = linalg.null_space(a), np.linalg.pinv(a)
    slopes, curvature = g @ basis, basis.T * q @ basis
    sizes = np.sqrt(np.diag(slopes @ np.linalg.solve(curvature, slopes.T)))
    slopes = slopes / sizes[:, None]

    def prepared(penalty):
        solved = np.linalg.inv(curvature + penalty * slopes.T @ slopes)
        back = penalty * slopes @ solved
        loop = (back @ slopes.T).astype(np.float32)

        def solve(steps):
            centres = data["TEST_X"] @ inverse.T
            rooms, free = (h - centres @ g.T) / sizes, -(centres * q + p) @ basis @ solved
            room, base = rooms.astype(np.float32), (free @ slopes.T).astype(np.float32)
            state = base.copy()
            for _ in range(steps):
                held = np.minimum(state, room)
                state += 1.7 * ((2 * held - state) @ loop + base - held)
            step = free + (2 * np.minimum(state, room) - state) @ back
            used = (step @ slopes.T / rooms).max(1, keepdims=True)
            return centres + step / np.maximum(used, 1) @ basis.T

        return solve

    for steps in (10, 15, 20, 30):
        runs = [timed(partial(prepared(penalty), steps)) for penalty in (0.5, 1, 2, 4, 8)]
        share, seconds = max((100 * ((y**2 @ q / 2 + y @ p) / truth).mean(), s) for y, s in runs)
        print(
            f"ADMM, {steps} steps: share {share:.4f}%; {1e6 * seconds / len(truth):.1f} µs a site"
        )


def dc3(seeds, convex):
    problem = calo.get_problem(str(EXAMPLES / "dc3.py"), convex=convex)
    data = problem.objective.__globals__
    site = {"x": torch.tensor(data["TEST_X"])}
    for seed in seeds:
        policy = fitted(problem, seed)
        truth, rival_s = timed(partial(truths.dc3, as_feed(site), data, convex))
        print(f"SLSQP: mean {truth.mean():.6f}; {1e6 * rival_s / len(truth):,.0f} µs a site")
        for name in ("net", "auto"):
            y = show(name, problem, site, truth, name, policy, rival_s)["y"]
            errors = (y @ data["A"].T - site["x"]).abs().max(), (y @ data["G"].T - data["h"]).max()
            print(f"  largest |Ay - x| {errors[0]:.1e}, largest Gy - h {errors[1]:.1e}")
    for tolerance in (1e-2, 1e-3, 1e-4, 1e-5):
        early, seconds = timed(partial(truths.dc3, as_feed(site), data, convex, tolerance))
        share, us = 100 * (early / truth).mean(), 1e6 * seconds / len(truth)
        print(f"SLSQP, tolerance {tolerance:g}: share {share:.4f}%; {us:,.0f} µs a site")
    if convex:
        osqp_frontier(data, truth)
        admm_frontier(data, truth)


def noma(seeds):
    problem = calo.get_problem(str(EXAMPLES / "noma.py"))
    site = problem.sample(2000, seed=2026)
    truth, seconds = timed(partial(truths.noma, as_feed(site)))
    print(f"The truth, by its structure: {1e6 * seconds / len(truth):,.1f} µs a site")
    show("search", problem, site, truth, "search")
    for seed in seeds:
        policy = fitted(problem, seed)
        for name in ("net", "auto"):
            show(name, problem, site, truth, name, policy)


RUNS = {"dc3": partial(dc3, convex=True), "dc3_sine": partial(dc3, convex=False), "noma": noma}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", default=list(RUNS))
parser.add_argument("--seeds", default="0")
arguments = parser.parse_args()
torch.set_num_threads(1)
for name in arguments.names:
    print(f"\n{name}")
    RUNS[name](list(map(int, arguments.seeds.split(","))))

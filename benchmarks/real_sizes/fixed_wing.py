"""The flight of 60 s on which a fixed-wing drone sends the most bits for each joule of propulsion.

After Zeng and Zhang (2017), "Energy-efficient UAV communication with trajectory optimization", in
300 steps of 0.2 s. The drone's first and last place and velocity are given.
"""

import casadi
import numpy as np
import torch

import calo
from benchmarks.real_sizes.tools import by_ipopt, parameters_like

STEPS, STEP_S, HEIGHT_M, BAND_HZ, SNR_AT_1_M = 300, 0.2, 100, 1e6, 1e7
DRAG, LIFT, GRAVITY, SPEEDS, MOST_ACCELERATION = 9.26e-4, 2250, 9.8, (3, 100), 5
FIRST_M, LAST_M = np.array([0.0, 1000]), np.array([1000.0, 0])
VELOCITY = 30 * np.array([1, -1]) / np.sqrt(2)
sites = {"ground_m": np.array([[0.0, 0], [300, 400]])}


def flight(x):
    velocity = torch.tensor(VELOCITY) + STEP_S * x["acceleration"].cumsum(1)
    moves_m = STEP_S * (velocity - STEP_S * x["acceleration"] / 2)
    return torch.tensor(FIRST_M) + moves_m.cumsum(1), velocity


def bits_a_joule(site, x):
    place_m, velocity = flight(x)
    squared_m = HEIGHT_M**2 + (place_m - site["ground_m"][:, None]).square().sum(-1)
    speed, turning = velocity.norm(dim=-1), x["acceleration"].square().sum(-1) / GRAVITY**2
    power_w = DRAG * speed**3 + LIFT / speed * (1 + turning)
    return BAND_HZ * torch.log2(1 + SNR_AT_1_M / squared_m).sum(1) / power_w.sum(1)


problem = calo.Problem(
    "fixed_wing",
    parameters_like(sites),
    [calo.Real("acceleration", (STEPS, 2))],
    bits_a_joule,
    constraints=[
        calo.Constraint("arrival", lambda site, x: flight(x)[0][:, -1], equals=LAST_M),
        calo.Constraint("heading", lambda site, x: flight(x)[1][:, -1], equals=VELOCITY),
        calo.Constraint("speed", lambda site, x: flight(x)[1].norm(dim=-1), *SPEEDS),
        calo.Constraint(
            "force", lambda site, x: x["acceleration"].norm(dim=-1), at_most=MOST_ACCELERATION
        ),
    ],
)


def by_hand(sites):
    """IPOPT on a sparse model with places and velocities, from straight and from bent flights."""
    x = casadi.SX.sym("x", STEPS, 6)
    place, velocity, acceleration = casadi.horzsplit(x, 2)
    old_place = casadi.vertcat(FIRST_M[None], place[:-1, :])
    old_velocity = casadi.vertcat(VELOCITY[None], velocity[:-1, :])
    speed, force = casadi.sqrt(casadi.sum2(velocity**2)), casadi.sum2(acceleration**2)
    motion = casadi.veccat(
        velocity - old_velocity - STEP_S * acceleration,
        place - old_place - STEP_S * (velocity + old_velocity) / 2,
        x[-1, :4].T - np.r_[LAST_M, VELOCITY],
    )
    rows = casadi.vertcat(motion, speed, force)
    limits = (0, SPEEDS[0], -np.inf), (0, SPEEDS[1], MOST_ACCELERATION**2)
    low, high = (np.repeat(one, [motion.numel(), STEPS, STEPS]) for one in limits)
    power_w = casadi.sum1(DRAG * speed**3 + LIFT / speed * (1 + force / GRAVITY**2))
    share = np.arange(1, STEPS + 1)[:, None] / STEPS

    def start(bend_m):
        path = FIRST_M + share * (LAST_M - FIRST_M) + bend_m * np.sin(np.pi * share) ** 2
        return np.c_[path, np.gradient(path, STEP_S, axis=0), 0 * path].ravel("F")

    def best(ground_m):
        squared_m = HEIGHT_M**2 + casadi.sum2((place - np.tile(ground_m, (STEPS, 1))) ** 2)
        totals = casadi.vertcat(casadi.sum1(casadi.log1p(SNR_AT_1_M / squared_m)), power_w / 100)
        means = casadi.SX.sym("means", 2)  # As variables, they keep the Hessian sparse.
        every = casadi.vertcat(totals / STEPS - means, rows)
        starts = [np.r_[start(bend_m), 3, 1] for bend_m in (0, -300, 300)]
        bounds = {"lbg": np.r_[0, 0, low], "ubg": np.r_[0, 0, high]}
        return -by_ipopt(casadi.veccat(x, means), -means[0] / means[1], every, starts, **bounds)

    return np.array([best(one) for one in sites["ground_m"]]) * BAND_HZ / 100 / np.log(2)

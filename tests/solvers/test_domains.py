"""Formulas with poles, narrow domains, and quotients that lose their digits."""

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from toys import assert_optimal, declared, gaussian, solved

import calo

RNG = np.random.default_rng(0)
LOAD = RNG.uniform(1, 9, (5, 6))
GAIN = 10 ** RNG.uniform(0, 2, (5, 6))
STABLE = calo.Constraint("stable", lambda site, x: x["service"], at_least="load")
BACKLOGS = {
    "plain": lambda load, service: load / (service - load),
    "utilisation": lambda load, service: (load / service) / (1 - load / service),
    "power": lambda load, service: load * (service - load) ** -1,
    "negated": lambda load, service: -load / (load - service),
}


def queues(backlog, spare, *constraints, unit=1.0, **options):
    site = {"load": unit * LOAD, "total": unit * (1 + spare) * LOAD.sum(1)}
    found = solved(
        [calo.Budget("service", 6, total="total")],
        lambda site, x: backlog(site["load"], x["service"]).sum(-1),
        site,
        *constraints,
        **options,
    )
    return found, np.sqrt(LOAD).sum(1) ** 2 / (spare * LOAD.sum(1))  # Kleinrock's square roots.


@pytest.mark.parametrize("name", BACKLOGS)
def test_queues_stay_on_the_near_side_of_their_poles(name):
    assert_optimal(*queues(BACKLOGS[name], 0.1, STABLE))


@pytest.mark.parametrize(("unit", "compiled"), [(1e9, True), (1e-13, False)])
def test_they_need_no_constraint_for_that_and_little_room(unit, compiled):
    assert_optimal(*queues(BACKLOGS["plain"], 1e-3, unit=unit, compiled=compiled))


def test_the_worst_delay_does_not_hide_a_queue_that_is_overloaded():
    site = {"load": LOAD, "total": 1.05 * LOAD.sum(1)}
    found = solved(
        [calo.Budget("service", 6, total="total")],
        lambda site, x: (1 / (x["service"] - site["load"])).amax(-1),
        site,
    )
    assert_optimal(found, 6 / (0.05 * LOAD.sum(1)))


def rates(site, x):
    return torch.log2(1 + site["gain"] * x["p"])


def deadlines(stated):
    delay = calo.Constraint("delay", lambda s, x: 1 / (rates(s, x) - s["load"]), at_most=2)
    stable = calo.Constraint("stable", rates, at_least="load")
    site = {"gain": GAIN.copy(), "load": LOAD / 3}
    site["gain"][:2] *= 1e-4  # At these sites the queues cannot be stable.
    power = lambda site, x: x["p"].sum(-1)  # noqa: E731
    return declared([calo.Real("p", 6, 0, 20)], power, site, delay, *[stable] * stated), site


@pytest.mark.parametrize("stated", [True, False])
def test_a_negative_delay_meets_no_deadline(stated):
    problem, site = deadlines(stated)
    found = calo.solve_arrays(site, problem=problem, solver="search")
    assert found["status"].tolist() == ["not_found"] * 2 + ["feasible"] * 3
    truth = ((2 ** (site["load"] + 0.5) - 1) / site["gain"]).sum(1)
    np.testing.assert_allclose(found["objective"][2:], truth[2:], rtol=1e-6)
    assert found["notes"][2:].tolist() == [""] * 3


def test_no_solver_and_no_start_is_called_feasible_just_beyond_a_pole():
    problem, site = deadlines(stated=True)
    site = {name: values[2:] for name, values in site.items()}
    beyond = {"p": (2 ** (site["load"] * (1 - 1e-12)) - 1) / site["gain"]}
    kept = calo.solve_arrays(site | beyond, problem=problem, solver="search", keep="p")
    assert set(kept["status"]) == {"not_found"} and "passed through 0" in kept["notes"][0]
    assert not problem.feasible(site, beyond).any()
    for options in {"solver": "search", "start": beyond}, {"solver": "slsqp"}:
        found = calo.solve_arrays(site, problem=problem, **options)
        is_stable = (np.log2(1 + site["gain"] * found["p"]) > site["load"]).all(1)
        assert is_stable.tolist() == (found["status"] == "feasible").tolist()
        assert is_stable.all() or options["solver"] == "slsqp"


def test_a_queue_that_is_switched_off_may_be_overloaded():
    def cost(site, x):
        delay = x["on"] / (x["service"] - site["load"])
        return (delay + 3 * (1 - x["on"]) + 0.1 * x["service"]).sum(-1)

    variables = [calo.Binary("on", 6), calo.Real("service", 6, 0, 50)]
    load = 5 * LOAD
    found = solved(variables, cost, {"load": load})
    assert_optimal(found, np.minimum(3, 0.1 * load + 2 * np.sqrt(0.1)).sum(1))


def test_a_divisor_may_change_its_sign_where_that_makes_no_pole():
    def array_factor(site, x):
        angle = x["angle"] - site["aim"]
        return (torch.sin(8 * angle) / torch.sin(angle)).sum(-1) - 0.01 * x["angle"].sum(-1) ** 2

    aim = np.array([[0.5, 0.4], [-0.3, -0.7]])
    found = solved([calo.Real("angle", 2, -1, 1)], array_factor, {"aim": aim}, maximize=True)
    assert_optimal(found, 16 - 0.01 * aim.sum(1) ** 2, rtol=1e-4)


@pytest.mark.parametrize(("maximize", "truth"), [(False, -1.0), (True, -0.5)])
def test_a_divisor_that_is_always_negative_is_no_pole(maximize, truth):
    site = {"a": np.ones(1)}
    found = solved(
        [calo.Real("x", (), 0, 1)], lambda s, x: 1 / (x["x"] - 2), site, maximize=maximize
    )
    assert_optimal(found, [truth])


def test_a_constraint_may_keep_to_the_side_of_a_pole_that_attracts():
    apart = calo.Constraint("apart", lambda site, x: x["x"] - site["a"], at_least=0.5)
    gain = lambda site, x: 1 / (x["x"] - site["a"])  # noqa: E731
    found = solved([calo.Real("x", (), 0, 9)], gain, {"a": LOAD[:, 0] / 2}, apart, maximize=True)
    assert_optimal(found, [2.0] * 5)


@pytest.mark.parametrize("utility", [torch.log, torch.sqrt])
def test_a_narrow_domain_is_found(utility):
    spare = 1e-4
    least = (2 ** (LOAD / 2) - 1) / GAIN
    site = {"gain": GAIN, "floor": LOAD / 2, "total": (1 + spare) * least.sum(1)}
    found = solved(
        [calo.Budget("p", 6, total="total")],
        lambda site, x: utility(rates(site, x) - site["floor"]).sum(-1),
        site,
        maximize=True,
    )
    # So near to the floors the rates are linear in the spare power, with these slopes.
    slopes, left = GAIN / 2 ** (LOAD / 2) / np.log(2), spare * least.sum(1, keepdims=True)
    truth = np.log(slopes * left / 6) if utility is torch.log else slopes * left
    assert_optimal(found, truth.sum(1) if utility is torch.log else truth.sum(1) ** 0.5, rtol=5e-3)


def test_a_narrow_domain_of_one_sum_with_fixed_numbers_is_found():
    gain = torch.tensor(GAIN[0])
    level = brentq(lambda level: (level - 1 / GAIN[0]).clip(0).sum() - 1, 0, 10)
    capacity = np.log2(np.maximum(level * GAIN[0], 1)).sum()

    def delay(site, x):
        return site["a"] / (torch.log2(1 + gain * x["p"]).sum(-1) - 0.9999 * capacity)

    found = solved([calo.Budget("p", 6, total=1)], delay, {"a": np.ones(1)})
    assert_optimal(found, [1e4 / capacity])


LIMITS = {  # Each tends to the sum of the gains as the powers vanish. It says which way is better.
    "efficiency": (lambda g, p: torch.log(1 + g * p) / p, True),
    "saturation": (lambda g, p: (1 - torch.exp(-g * p)) / p, True),
    "energy": (lambda g, p: (torch.exp(g * p) - 1) / p, False),
    "inverse": (lambda g, p: g * g * p / torch.log(1 + g * p), False),
}


@pytest.mark.parametrize("name", LIMITS)
def test_nothing_is_gained_from_rounding_in_a_quotient_of_zeros(name):
    formula, maximize = LIMITS[name]
    gain = GAIN * 10.0 ** np.arange(-2, 8, 2)[:, None]
    found = solved(
        [calo.Real("p", 6, 0, "most")],
        lambda site, x: formula(site["gain"], x["p"]).sum(-1),
        {"gain": gain, "most": 30 / gain.max(1)},
        maximize=maximize,
    )
    assert_optimal(found, gain.sum(1), rtol=3e-5)


@pytest.mark.parametrize("beam", [calo.Beam("w", 4, power=10, at_most=True), calo.Complex("w", 4)])
def test_nor_where_a_beam_vanishes(beam):
    def efficiency(site, x):
        signal = (site["h"] * x["w"]).sum(-1).abs() ** 2
        return torch.log(1 + signal) / (x["w"].abs() ** 2).sum(-1)

    h = gaussian(8, 4)
    assert_optimal(solved([beam], efficiency, {"h": h}, maximize=True), (abs(h) ** 2).sum(1), 3e-5)


def test_the_logarithm_of_a_delay_has_the_delays_domain():
    site = {"load": LOAD, "total": 1.02 * LOAD.sum(1)}
    delay = lambda site, x: (1 / (x["service"] - site["load"])).log().sum(-1)  # noqa: E731
    found = solved([calo.Budget("service", 6, total="total")], delay, site)
    assert_optimal(found, -6 * np.log(0.02 * LOAD.sum(1) / 6))

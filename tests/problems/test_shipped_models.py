import itertools

import numpy as np
import pytest
import torch

import calo
from calo.problems.double_ris import rate


@pytest.fixture(scope="module")
def outage():
    return calo.load(calo.get_problem("double_ris_outage").model)


@pytest.fixture(scope="module")
def multicell():
    return calo.load(calo.get_problem("multicell").model)


def simulated_tail(site, allocation, draws=100_000):
    """Independent draws. A hop's gain factor acts as the inverse factor on its receiver's noise."""
    fades = torch.randn(
        3, draws, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(1)
    )
    noises = ["noise_ris1_dbm", "noise_ris2_dbm", "noise_user_dbm"]
    faded = {
        name: site[name] - site[f"shadow{hop + 1}_db"] * fades[hop]
        for hop, name in enumerate(noises)
    }
    return rate(site | faded, allocation).topk(draws // 20, 0, largest=False).values.mean(0)


def test_the_outage_rate_matches_a_plain_simulation(outage):
    site = outage.problem.sample(10, "wide")
    allocation = outage.allocate(site)
    np.testing.assert_allclose(
        outage.problem.evaluate(site, allocation), simulated_tail(site, allocation), atol=0.06
    )
    calm = site | {f"shadow{hop}_db": torch.zeros(10).double() for hop in (1, 2, 3)}
    np.testing.assert_allclose(outage.problem.evaluate(calm, allocation), rate(site, allocation))


def test_the_outage_network_beats_ignoring_shadowing_and_matches_the_search(outage):
    problem = outage.problem
    table = calo.compare(
        problem, {"net": outage, **problem.baselines}, problem.sample(60, "urban", 3)
    )
    assert table.mean_objective["net"] - table.mean_objective["no-shadowing optimum"] >= 0.6
    assert table.mean_gain["net"] > -0.02 and table.gain_over["net"] == "search"


@pytest.mark.parametrize(("scenario", "least"), [("k10", 1.01), ("k20", 1.0), ("k30", 1.0)])
def test_the_multicell_network_beats_wmmse(multicell, scenario, least):
    site = multicell.problem.sample(2000 if scenario == "k10" else 300, scenario, seed=3)
    net, auto, wmmse = (
        multicell.solve(site, solver=name).rate_bps_hz for name in ("net", "auto", "wmmse")
    )
    assert net.mean() >= least * wmmse.mean() and auto.mean() >= (least + 0.005) * wmmse.mean()
    assert (auto >= net).all()


def test_two_links_reach_the_best_on_off_pattern_which_is_optimal(multicell):
    site = {"gain": torch.tensor(np.random.default_rng(0).exponential(size=(300, 2, 2)))}
    patterns = torch.tensor(list(itertools.product([0.0, 1.0], repeat=2)))
    best = torch.stack(
        [multicell.problem.evaluate(site, {"p": p.expand(300, 2)}) for p in patterns]
    ).amax(0)
    np.testing.assert_allclose(multicell.solve(site).rate_bps_hz, best, atol=1e-3)


def test_float32_and_numpy_inputs_are_taken_as_float64(multicell):
    gain = multicell.problem.sample(5, "k10")["gain"].float()
    expected = multicell.allocate({"gain": gain.double()})["p"]
    assert all(
        torch.equal(multicell.allocate({"gain": g})["p"], expected) for g in (gain, gain.numpy())
    )


def test_relabelling_links_relabels_their_powers(multicell):
    gain, order = (
        multicell.problem.sample(50, "k10")["gain"],
        torch.tensor([3, 9, 0, 1, 7, 2, 8, 5, 4, 6]),
    )
    relabelled = multicell.allocate({"gain": gain[:, order][:, :, order]})["p"]
    np.testing.assert_allclose(
        relabelled, multicell.allocate({"gain": gain})["p"][:, order], atol=1e-3
    )


def test_wmmse_equals_the_textbook_iteration(multicell):
    site = multicell.problem.sample(5, "k10")
    for gain, found in zip(
        site["gain"].numpy(),
        multicell.problem.solvers["wmmse"](site, None, 100, -1)["p"],
        strict=True,
    ):
        v, h = np.ones(10), np.sqrt(np.diag(gain))
        for _ in range(100):
            u = h * v / (1 + gain @ v**2)
            w = 1 / (1 - u * h * v)
            v = np.clip(w * u * h / (gain.T @ (w * u**2)), 0, 1)
        np.testing.assert_allclose(found, v**2, atol=1e-8)


def test_greedy_equals_the_rule_written_out(multicell):
    def rate(gain, on):
        return sum(np.log2(1 + gain[k, k] / (1 + sum(gain[k, j] for j in on - {k}))) for k in on)

    def grow(gain, on):
        best = max((on | {k} for k in range(10)), key=lambda more: rate(gain, more))
        return rate(gain, on) if best == on else grow(gain, best)

    site = multicell.problem.sample(30, "k10")
    expected = [
        max(grow(g, {k}) for k in np.argsort(np.diag(g))[-4:]) for g in site["gain"].numpy()
    ]
    np.testing.assert_allclose(multicell.solve(site, solver="greedy").rate_bps_hz, expected)


def test_auto_is_at_no_site_worse_than_a_classical_rule(multicell):
    site = multicell.problem.sample(300, "k20", seed=4)
    auto, *others = (
        multicell.solve(site, solver=s).rate_bps_hz for s in ("auto", "greedy", "wmmse")
    )
    assert all((auto >= other - 1e-12).all() for other in others)

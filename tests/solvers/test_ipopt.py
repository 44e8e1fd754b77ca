"""IPOPT on the traced graph: against the suite's truths, and as the search's oracle."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from toys import filling, searched

import calo
from benchmarks.suite.case import named
from calo.core.analysis import analysis_of

pytest.importorskip("casadi")


def by_ipopt(problem, site, **options):
    return calo.solve_arrays(site, problem=problem, solver="ipopt", **options)


def extremes(problem):
    """How many variables the problem's epigraphs have."""
    (model,) = (v for k, v in analysis_of(problem).facts.items() if k[0] == "ipopt")
    return model.model.extremes.numel()


@pytest.mark.parametrize(
    "name", ["water_filling", "max_min_sinr", "noma", "least_power", "covariances", "multicell_qos"]
)
def test_it_reaches_the_truths_and_passes_the_check(name):
    case = named(name)
    problem, site = case.problem(), case.sample(4)
    found, truth = by_ipopt(problem, site), case.optimum(site)
    possible = ~np.isnan(truth)
    shares = case.shares(found[problem.objective_name], truth, problem.maximize)
    np.testing.assert_allclose(shares[possible], 1, rtol=1e-5)
    values = {v.name: found[v.name] for v in problem.variables}
    assert problem.feasible(site, values).tolist() == possible.tolist()


def test_a_min_becomes_an_epigraph_only_where_that_is_exact():
    def rates(site, x):
        return torch.log2(1 + site["gain"] * x["p"])

    fair = replace(filling(), objective=lambda site, x: rates(site, x).amin(-1))
    greedy = replace(filling(), objective=lambda site, x: rates(site, x).amax(-1))
    gain = np.array([2.0, 4, 8])
    found = by_ipopt(fair, {"gain": gain})
    assert found["objective"][0] == pytest.approx(np.log2(1 + 1 / (1 / gain).sum()), rel=1e-7)
    assert by_ipopt(greedy, {"gain": gain})["objective"][0] == pytest.approx(np.log2(9), rel=1e-6)
    assert (extremes(fair), extremes(greedy)) == (1, 0)


def test_it_keeps_variables_notes_too_few_steps_and_refuses_discrete_ones():
    problem, site = named("offloading").problem(), named("offloading").sample(2)
    with pytest.raises(calo.CaloError, match="continuous variables only, and offload is discrete"):
        by_ipopt(problem, site)
    best = searched(problem, site)
    kept = site | {"offload": best["offload"]}
    found = by_ipopt(problem, kept, keep="offload")
    np.testing.assert_allclose(found["objective"], best["objective"], rtol=1e-6)
    assert (
        by_ipopt(problem, kept, keep="offload", steps=1)["notes"].tolist() == ["not converged"] * 2
    )


def test_it_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(calo.CaloError, match=r"\.\[ipopt\]"):
        by_ipopt(filling(), filling().sample(1))


def test_the_search_matches_it_on_a_short_flight():
    problem = replace(named("drone").problem(), sizes={"users": 3, "slots": 24})
    site = {"user_m": problem.sample(2)["user_m"] / 4}
    found = searched(problem, site, compiled=True)
    assert (found["objective"] > 0.999 * by_ipopt(problem, site, restarts=3)["objective"]).all()
    assert found["notes"].tolist() == ["", ""]

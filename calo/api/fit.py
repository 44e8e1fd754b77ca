"""Training from Python, with no config files."""

import warnings
from dataclasses import asdict
from typing import Any

from calo.api.solver import LearnedSolver, resolve
from calo.core.conf import read_conf
from calo.core.deadline import seconds_left, time_limit
from calo.core.errors import CaloError, require_number
from calo.core.problem import Problem, named_scenario
from calo.core.progress import Pulse, say
from calo.core.state import own_state
from calo.evaluation import advice
from calo.files.paths import PathLike
from calo.files.sites.reader import SitesLike
from calo.graph.c.build import require_compiler
from calo.hidden.reading import read_groups
from calo.learning.data import SiteData
from calo.learning.module import Learner
from calo.learning.trainer import best_policy, measure, new_learner, train
from calo.networks.policy import Policy
from calo.networks.recipe import AUTO, Recipe
from calo.problems import get_problem
from calo.solvers.dispatch import check_effort

_HASTE_S = 5.0


@own_state()
def fit(
    problem: Problem | str,
    sites: SitesLike | None = None,
    *,
    scenario: str | None = None,
    seed: int = 0,
    progress: bool = True,
    start: LearnedSolver | PathLike | None = None,
    sites_last: bool | None = None,
    compiled: bool | None = None,
    seconds: float | None = None,
    **recipe: Any,
) -> LearnedSolver:
    """Train a solver for a problem. The same seed gives the same solver on the same machine.

    Ctrl-C ends training early. It then measures for a few seconds, and returns the best so far.

    Args:
        sites: train on these sites (a path, DataFrame or dict), rather than on a distribution.
        scenario: train on this one of the problem's scenarios, rather than its first.
        progress: whether to show a bar, or else a line every half minute; and at the end how near
            the optimum the solver comes.
        start: a trained solver or its folder, to go on from. It keeps its network's shape.
        sites_last: the order of the axes in a file of arrays, as for `solve`.
        compiled: whether the measurements at the end run as machine code, as for `solve`.
        seconds: a limit for the whole fit, its measurements included. Training then follows the
            clock, so the solver differs a little from run to run.
        recipe: changes to the keys of conf/model/base.yaml, such as `width` or `epochs`.

    Returns:
        The solver, whose `quality` holds the gaps that were measured on unseen sites.

    Examples:
        >>> problem = calo.Problem(
        ...     "water_filling",
        ...     [calo.Parameter("gain", calo.Uniform(0.1, 10), shape=4)],
        ...     [calo.Budget("p", 4, total=2)],
        ...     lambda site, x: torch.log2(1 + site["gain"] * x["p"]).sum(-1),
        ... )
        >>> solver = calo.fit(problem, epochs=2, progress=False)  # Short, for this example.
        >>> solver.quality["net"]["mean_gap"] < 0.01
        True
    """
    problem = get_problem(problem)
    check_effort(None, None, compiled)
    if seconds is not None:
        require_number("seconds", seconds, above=0)
    if compiled:
        require_compiler()  # Now, and not after training.
    if sites is not None and scenario is not None:
        raise CaloError("Give sites or a scenario to train on, not both.")
    base, earlier = read_conf("model/base"), None if start is None else resolve(problem, start)[1]
    if earlier is not None:
        base = _going_on(earlier, recipe | {"seconds": seconds})
    chosen, sizes = Recipe.of(base | recipe | {"seconds": seconds}), read_conf("data/base")
    with time_limit(seconds), Pulse(say if progress else None) as pulse:
        data = SiteData(
            problem,
            chosen,
            named_scenario(problem, scenario)
            if sites is None
            else read_groups(problem, sites, sites_last),
            sites=sizes["train_sites"],
            validation_fraction=sizes["validation_fraction"],
            seed=seed,
        )
        learner = new_learner(data, seed, earlier)
        try:
            train(learner, pulse=pulse if progress else None)
            policy = best_policy(learner, trained=earlier is not None)
            measure(policy, data, learner.faults(), pulse, compiled)
        except KeyboardInterrupt:
            if not learner.steps:
                raise
            warnings.warn("The fit was interrupted. This is its best model so far.", stacklevel=3)
            policy = _salvaged(learner, pulse, trained=earlier is not None)
    if policy.quality and progress:
        say(advice.describe(policy))
    if policy.quality and (text := advice.warning(policy)):
        warnings.warn(text, stacklevel=3)
    return LearnedSolver(policy)


def _salvaged(learner: Learner, pulse: Pulse, trained: bool) -> Policy:
    """The best policy after Ctrl-C, measured in haste. After another, it has no measurements."""
    policy = best_policy(learner, trained, interrupted=True)
    try:
        with time_limit(min(_HASTE_S, seconds_left())):
            measure(policy, learner.data, learner.faults(), pulse)
    except KeyboardInterrupt:
        policy.quality = None
    return policy


def _going_on(earlier: Policy, changes: dict[str, Any]) -> dict[str, Any]:
    """A trained model's recipe, for a shorter and gentler run."""
    own = asdict(earlier.recipe)
    for key in ("shared_weights", "inputs", "depth", "width", "activation", "candidates"):
        if changes.get(key, own[key]) != own[key]:
            raise CaloError(f"{key} cannot change from {own[key]!r} when going on from a model.")
    steps = own["fresh_steps"] and min(own["fresh_steps"], 300)
    steps = AUTO if steps and changes["seconds"] else steps
    return own | {
        "learning_rate": own["learning_rate"] / 5,
        "epochs": min(own["epochs"], 10),
        "fresh_steps": steps,
    }

"""What Lightning, validation, TensorBoard and checkpoints add to a bare loop; a run's memory."""

import tempfile
import time
from pathlib import Path

from measure import measure

# First, since a child's peak starts from its parent's size.
with tempfile.TemporaryDirectory() as folder:
    seconds, peak_gb = measure("-m", "calo.train", "model=8x256", "data=rural", cwd=folder)
print(f"model=8x256 data=rural, whole run: {seconds:.1f} s, peak {peak_gb:.2f} GB")


def fit_overhead():
    import torch
    from lightning.pytorch.loggers import TensorBoardLogger

    import calo
    from calo.core.problem import named_scenario
    from calo.files.conf import read_conf
    from calo.learning.data import SiteData
    from calo.learning.losses import losses
    from calo.learning.trainer import new_learner, train
    from calo.networks.recipe import Recipe

    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    problem, recipe = calo.get_problem(), Recipe.of(read_conf("model/8x256"))
    source = named_scenario(problem, "paper")
    data = SiteData(problem, recipe, source, sites=10_000, validation_fraction=0.2, seed=0)
    data.setup()

    def bare(learner, folder):
        optimizer = learner.configure_optimizers()
        for epoch in range(recipe.epochs):
            for batch in data.epoch(epoch):
                optimizer.zero_grad()
                next(losses(learner.policy, batch)).scaled.backward()
                optimizer.step()

    def full(learner, folder):
        train(learner, Path(folder) / "checkpoints", TensorBoardLogger(folder))

    best_s = {bare: float("inf"), full: float("inf")}
    for fit in [bare, full] * 3:
        learner = new_learner(data, seed=0)
        with tempfile.TemporaryDirectory() as folder:
            start_s = time.perf_counter()
            fit(learner, folder)
            best_s[fit] = min(best_s[fit], time.perf_counter() - start_s)
    ratio = best_s[full] / best_s[bare]
    print(f"fit {best_s[full]:.2f} s, bare loop {best_s[bare]:.2f} s, ratio {ratio:.2f}")


fit_overhead()

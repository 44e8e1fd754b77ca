"""From data and a recipe to a trained policy."""

import copy
import logging
import os
import re
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import SIGTERMException

from calo.analysis.structure import structure
from calo.core.batch import Batch, take
from calo.core.errors import CaloError
from calo.core.ranking import is_solved, reported_score
from calo.core.state import flushing_denormals
from calo.learning.callbacks import Keeper, Progress, SafeCheckpointIO
from calo.learning.data import SiteData
from calo.learning.module import Learner
from calo.models.storage import checkpoint_weights
from calo.networks.policy import Policy
from calo.networks.scaling import fit_scaling

_LAUNCHER_VARIABLE = re.compile(r"(SLURM|PL|JSM)_.*|((LOCAL|NODE|GROUP)_)?RANK|WORLD_SIZE")


def new_learner(data: SiteData, seed: int, start: Policy | None = None) -> Learner:
    inputs = (
        start.inputs
        if start
        else data.plan or fit_scaling(data.problem, data.recipe, data.train_sites)
    )
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        policy = Policy(data.problem, data.recipe, inputs, data.ranges)
        if start:
            try:
                policy.load_state_dict(start.state_dict())
            except RuntimeError as error:
                raise CaloError(
                    f"The model to start from takes other sizes: {start.size_limits}."
                ) from error
        policy.logits(take(data.train_sites, slice(2)))  # Checks the network's output shape.
    return Learner(
        policy, seed, data.steps_per_epoch, structure(data.problem, data.train_sites).kinked
    )


def train(
    learner: Learner,
    data: SiteData,
    checkpoints: Path | None = None,
    logger: TensorBoardLogger | None = None,
    progress: bool = True,
    trained: bool = False,
) -> Policy:
    """Fit, resuming from `checkpoints` if it has any. Returns the best epoch's policy.

    A policy that was `trained` before stays as it is unless an epoch validates better.
    """
    before = copy.deepcopy(learner.policy.state_dict())
    keeper, io = Keeper(learner, checkpoints), SafeCheckpointIO()
    last = None
    if checkpoints is not None and (checkpoints / "last.ckpt").exists():
        last = checkpoints / "last.ckpt"
        keeper.best_weights = checkpoint_weights(io.load_checkpoint(checkpoints / "best.ckpt"))
    with alone(), _quiet_lightning(), flushing_denormals(), torch.random.fork_rng(devices=[]):
        trainer = Trainer(
            accelerator="cpu",
            devices=1,
            max_epochs=learner.recipe.epochs,
            logger=logger or False,
            callbacks=[keeper, Progress(learner)] if progress else [keeper],
            plugins=[io, LightningEnvironment()],
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            inference_mode=False,
        )
        try:
            trainer.fit(learner, datamodule=data, ckpt_path=last)
        except SIGTERMException:
            raise SystemExit(128 + signal.SIGTERM) from None  # Lightning's own exit code is 0.
        except SystemExit:
            # Lightning turns Ctrl-C into an exit, and leaves later ones ignored.
            signal.signal(signal.SIGINT, signal.default_int_handler)
            raise KeyboardInterrupt from None
    best = keeper.best_weights
    if trained:
        best = max(best, before, key=partial(_validated, learner.policy.eval(), data))
    learner.policy.load_state_dict(best)
    return learner.policy.eval()


@torch.no_grad()
def _validated(policy: Policy, data: SiteData, weights: Batch) -> tuple[int, float]:
    policy.load_state_dict(weights)
    scores = torch.cat(
        [reported_score(policy.problem, s, policy(s)) for s in data.validation_sites]
    )
    solved = scores[is_solved(scores)]
    return len(solved), solved.sum().item()


@contextmanager
def alone() -> Iterator[None]:
    """Hide a launcher from Lightning, which would take a run for one rank of a larger job.

    It would then log nothing, requeue itself, or resume from any hpc_ckpt file that it finds.
    """
    hidden = {k: os.environ.pop(k) for k in list(os.environ) if _LAUNCHER_VARIABLE.fullmatch(k)}
    ranks: Any = rank_zero_only
    rank, ranks.rank = ranks.rank, 0
    try:
        yield
    finally:
        ranks.rank = rank
        os.environ.update(hidden)


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners and tips, none of which applies to these small CPU fits."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)

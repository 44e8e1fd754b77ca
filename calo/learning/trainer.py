"""From data and a recipe to a trained policy."""

import logging
import os
import re
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import SIGTERMException

from calo.analysis.structure import structure
from calo.core.batch import take
from calo.core.deadline import is_overdue, seconds_left, share_of_time, time_limit
from calo.core.errors import CaloError
from calo.core.progress import Pulse
from calo.core.state import flushing_denormals
from calo.evaluation import quality
from calo.learning.callbacks import Keeper, Progress, SafeCheckpointIO
from calo.learning.data import SiteData
from calo.learning.module import Learner
from calo.learning.validation import rank
from calo.networks.policy import Policy
from calo.networks.scaling import fit_scaling

log = logging.getLogger(__name__)
_LABELLING_SHARE, _TRAINING_SHARE = 0.3, 0.5  # Of the time that is left when each begins.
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
                # A posterior has just been learnt again.
                own = {k: v for k, v in policy.state_dict().items() if k.startswith("posterior.")}
                policy.load_state_dict(start.state_dict() | own)
            except RuntimeError as error:
                raise CaloError(
                    f"The model to start from takes other sizes: {start.size_limits}."
                ) from error
        policy.logits(take(data.train_sites, slice(2)))  # Checks the network's output shape.
    return Learner(policy, seed, data, structure(data.problem, data.train_sites).kinked)


def train(
    learner: Learner,
    checkpoints: Path | None = None,
    logger: TensorBoardLogger | None = None,
    pulse: Pulse | None = None,
) -> None:
    """Fit, resuming from `checkpoints` if it has any, and showing progress if there is a `pulse`.

    Under a time limit, it leaves a share for measuring.
    """
    data, schedule, io = learner.data, learner.schedule, SafeCheckpointIO()
    with share_of_time(_LABELLING_SHARE):
        data.setup()
        if data.labelled and is_overdue():
            log.warning("The time was too short to finish the reference's labels.")
    with time_limit(None), torch.random.fork_rng(devices=[]):
        learner.first = (learner.validate() or [None])[0]
    if checkpoints is not None and (checkpoints / "last.ckpt").exists():
        learner.resume(*(io.load_checkpoint(checkpoints / f"{k}.ckpt") for k in ("last", "best")))
    schedule.begin(_TRAINING_SHARE * seconds_left())
    keeper = Keeper(learner, checkpoints)
    with (
        alone(),
        _quiet_lightning(),
        flushing_denormals(),
        torch.random.fork_rng(devices=[]),
        time_limit(None),  # The schedule keeps to it, and a repair that is cut short would mislead.
    ):
        trainer = Trainer(
            accelerator="cpu",
            devices=1,
            max_epochs=schedule.epochs - schedule.epoch,
            logger=logger or False,
            callbacks=[keeper, Progress(learner, pulse)] if pulse else [keeper],
            plugins=[io, LightningEnvironment()],
            enable_progress_bar=False,
            enable_model_summary=False,
            inference_mode=False,
        )
        try:
            trainer.fit(learner, datamodule=data)
        except SIGTERMException:
            raise SystemExit(128 + signal.SIGTERM) from None  # Lightning's own exit code is 0.
        except SystemExit:
            # Lightning turns Ctrl-C into an exit, and leaves later ones ignored.
            signal.signal(signal.SIGINT, signal.default_int_handler)
            raise KeyboardInterrupt from None


@time_limit(None)
def best_policy(learner: Learner, trained: bool = False, interrupted: bool = False) -> Policy:
    """The policy with the best epoch's weights, or with others that validate better.

    Args:
        trained: whether it was trained before, so that its first weights count too.
        interrupted: whether an epoch was under way, whose weights then count too.
    """
    policy, history = learner.policy.eval(), learner.history
    known = [(learner.first, learner.first_weights)] * (trained or not history)
    known += [(history[learner.best_epoch() - 1], learner.best_weights)] if history else []
    if interrupted and (now := learner.validate()):
        known.append((now[0], learner.copied_weights()))
    ranked = [(rank(policy, record), weights) for record, weights in known if record]
    policy.load_state_dict(max(ranked, key=lambda one: one[0], default=known[0])[1])
    if learner.recipe.seconds and learner.recipe.fresh_steps:  # The recipe tells what was done.
        steps = min(learner.recipe.fresh_steps, max(1, learner.steps // learner.recipe.epochs))
        policy.recipe = replace(policy.recipe, fresh_steps=steps)
    if any((faults := learner.faults()).values()):
        log.warning(
            "Training left out %d sites and %d steps that had no finite loss, and went back to its "
            "best weights %d times.",
            *faults.values(),
        )
    return policy.eval()


def measure(learner: Learner, pulse: Pulse, compiled: bool | None = None) -> None:
    """Sets the effort and the `quality` of the learner's policy, with the counts of its faults."""
    policy, pulse.text = learner.policy, "Measuring the gaps"
    quality.measure(policy, learner.data.unseen_sites(), learner.schedule.steps, compiled)
    if policy.quality:
        policy.quality |= learner.faults()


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

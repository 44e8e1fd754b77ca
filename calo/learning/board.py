"""What TensorBoard gets beyond the module's curves: the HParams tab and the test results."""

from pathlib import Path
from typing import Any

import pandas as pd
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.tensorboard.summary import hparams

from calo.learning.settings import Settings

_TEST_METRICS = ("mean_gain", "mean_gap")


def open_board(folder: Path, settings: Settings) -> TensorBoardLogger:
    """Declares the metrics before fitting, and the same keys in every run, as the tab needs."""
    logger = TensorBoardLogger(folder, name="", version="", default_hp_metric=False)
    config = settings.config
    values = {**config["model"], **settings.problem.settings, "seed": config["seed"]}
    values |= {"problem": settings.problem.name, "train": config["data"]["train"]}
    # A column has one type, so keys that may be null are always text.
    numbers = {"depth", "width", "candidates", "batch_size", "epochs", "learning_rate", "seed"}
    shown = {key: value if key in numbers else str(value) for key, value in values.items()}
    metrics = ["val/objective", "val/loss"]
    metrics += [f"{name}/{metric}" for name in settings.tests for metric in _TEST_METRICS]
    for summary in hparams(shown, dict.fromkeys(metrics, 0)):
        logger.experiment.file_writer.add_summary(summary)
    return logger


def log_test(
    logger: TensorBoardLogger, name: str, metrics: dict[str, Any], gains: pd.Series, epoch: int
) -> None:
    keys = (*_TEST_METRICS, "mean_objective", "feasible_fraction")
    logger.log_metrics({f"{name}/{key}": metrics[key] for key in keys}, epoch)
    logger.experiment.add_histogram(f"{name}/gains", gains.to_numpy(), epoch)

"""`calo bench` for each built-in problem, and one picture of all their frontiers.

Tables go to outputs/frontiers. One that is there already is kept.
"""

from pathlib import Path

import pandas as pd

from calo.cli import main
from calo.evaluation.frontier import headline
from calo.report.frontier import draw_frontiers

SHOWN = {
    "double_ris": "urban",
    "double_ris_outage": "urban",
    "double_ris_multiuser": "urban",
    "multicell": "k10",
    "multicell_qos": "benchmark",
    "ris_downlink": "high_power",
}

frames = {}
for problem, shown in SHOWN.items():
    path = Path("outputs/frontiers", f"{problem}.csv")
    assert path.exists() or main(["bench", "--problem", problem, "-o", str(path)]) == 0
    for scenario, frame in pd.read_csv(path).groupby("scenario", sort=False):
        print(f"{problem}, {scenario}: {headline(frame)}")
        if scenario == shown:
            frames[f"{problem}, {scenario}"] = frame
draw_frontiers(frames, Path("docs/images/frontier.png"))

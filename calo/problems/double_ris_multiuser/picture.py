"""A plan view of one solved site."""

import math
from collections.abc import Mapping
from typing import Any


def draw(axes: Any, row: Mapping[str, Any]) -> str:
    """Draws a row of results on Matplotlib's axes, and returns a caption."""
    count = sum(not math.isnan(row[k]) for k in row if k.startswith("time") and k[4:].isdigit())
    users = [
        (row["distance_m"] + row.get(f"user_x_m_{k}", 0), row.get(f"user_y_m_{k}", 0))
        for k in range(1, count + 1)
    ]
    first_m, second_m = row["x1_m"], row["x1_m"] + row["x2_m"]
    axes.plot([0, second_m], [0, 0], color="grey", linewidth=0.8)
    for x_m, y_m in users:
        axes.plot([second_m, x_m], [0, y_m], color="grey", linewidth=0.5)
    axes.plot(0, 0, "k^", markersize=7, label="station")
    for number, (x_m, colour) in enumerate([(first_m, "#0072B2"), (second_m, "#009E73")], 1):
        label = f"RIS {number}: {row[f'n{number}']:.0f} elements, {row[f'p{number}_w']:.2g} W"
        axes.plot(x_m, 0, "|", color=colour, markersize=14, markeredgewidth=3, label=label)
    axes.plot(*zip(*users, strict=True), "o", color="#E69F00", label="users")
    axes.set(xlabel="along the link (m)", ylabel="across the link (m)")
    return f"A site from above. Each user gets {row['rate_bps_hz']:.2f} bit/s/Hz."

"""Draw where calo puts the surfaces: python examples/draw_sites.py examples/sites.csv out.png"""

import sys

from matplotlib.figure import Figure

import calo

sites = calo.solve(sys.argv[1])
figure = Figure(figsize=(8, 1.05 * len(sites)), layout="constrained")
panels = figure.subplots(len(sites), squeeze=False)[:, 0]
for axes, site in zip(panels, sites.itertuples(), strict=True):
    places_m = [0, site.x1_m, site.x1_m + site.x2_m, site.distance_m]
    axes.plot(places_m, [0, 1, 1, 0], color="grey", linewidth=1)
    axes.plot(places_m[::3], [0, 0], "o", color="black", markersize=5)
    axes.annotate("BS", (0, 0), (-6, 0), textcoords="offset points", ha="right", va="center")
    axes.annotate("user", (places_m[3], 0), (6, 0), textcoords="offset points", va="center")
    surfaces = [(site.n1, site.p1_w, "#0072B2", "s"), (site.n2, site.p2_w, "#D55E00", "x")]
    for number, (elements, power_w, colour, marker) in enumerate(surfaces, 1):
        axes.plot(places_m[number], 1, marker, color=colour, markersize=7)
        text = f"RIS {number}: {elements} elements, {1000 * power_w:.0f} mW"
        axes.text(0.1 + 0.3 * number, 1.02, text, color=colour, size=9, transform=axes.transAxes)
    axes.text(
        0,
        1.02,
        f"{site.id}: {site.rate_bps_hz:.2f} bit/s/Hz",
        weight="bold",
        transform=axes.transAxes,
        parse_math=False,
    )
    axes.set(xlim=(-0.06 * site.distance_m, 1.08 * site.distance_m), ylim=(-0.4, 1.3), yticks=[])
    axes.spines[["top", "left", "right"]].set_visible(False)
    axes.xaxis.set_major_formatter("{x:g} m")
    axes.tick_params(labelsize=8)
figure.savefig(sys.argv[2], dpi=120)

"""Writes outputs/umi.npy: 3GPP TR 38.901 UMi channels at 3.5 GHz, in units of a noise of -92 dBm.

One sector has 8 users, and a cross-polarised panel of 2 x 8. It needs the package sionna-no-rt.
"""

import numpy as np
import sionna.phy
from sionna.phy.channel import gen_single_sector_topology
from sionna.phy.channel.tr38901 import PanelArray, UMi

CARRIER_HZ, NOISE_W, SITES_AT_ONCE = 3.5e9, 10**-12.2, 100

sionna.phy.config.seed = 0
station = PanelArray(2, 8, "dual", "cross", "38.901", CARRIER_HZ)
user = PanelArray(1, 1, "single", "V", "omni", CARRIER_HZ)
model, parts = UMi(CARRIER_HZ, "low", user, station, "downlink"), []
for _ in range(40):
    model.set_topology(*gen_single_sector_topology(SITES_AT_ONCE, 8, "umi"))
    parts.append(model(1, 1.0)[0].sum(-2).reshape(SITES_AT_ONCE, 8, 32).numpy())
np.save("outputs/umi.npy", np.concatenate(parts).astype(complex) / NOISE_W**0.5)

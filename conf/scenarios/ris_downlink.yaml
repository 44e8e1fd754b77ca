# Channels come from the scene of Guo et al. Each training batch draws its own sizes.
mixed:
  users: {low: 2, high: 8}
  antennas: {low: 2, high: 16, log: true}
  elements: {low: 16, high: 256}
  bs_power_dbm: {low: -5, high: 25}
low_power: {users: 4, antennas: 4, elements: 100, bs_power_dbm: 0}
high_power: {users: 4, antennas: 4, elements: 100, bs_power_dbm: 20}

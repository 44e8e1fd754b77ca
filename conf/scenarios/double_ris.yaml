# {low, high} is uniform, with both ends for counts. {mean, std} is normal, in the column's unit.

# What the shipped model is trained on: the ranges of `wide`, with more of the small surfaces,
# where one element more or less matters most.
wide_training:
  distance_m: {low: 10, high: 400}
  antennas: {low: 1, high: 32}
  height_m: {low: 1, high: 10}
  ris_power_dbm: {low: 15, high: 33}
  bs_power_dbm: {low: 20, high: 40}
  elements: {low: 20, high: 3000, log: true}
  ref_gain_db: {mean: -30, std: 4}
  noise_ris1_dbm: {mean: -72, std: 5}
  noise_ris2_dbm: {mean: -72, std: 5}
  noise_user_dbm: {mean: -82, std: 5}

# The paper's training distribution, and then its two test scenarios.
paper:
  distance_m: {low: 50, high: 200}
  antennas: {low: 2, high: 17}
  height_m: {low: 1, high: 6}
  ris_power_dbm: {low: 20, high: 28}
  bs_power_dbm: {low: 25, high: 35}
  elements: {low: 50, high: 1500}
  ref_gain_db: {mean: -30, std: 2}
  noise_ris1_dbm: {mean: -70, std: 3}
  noise_ris2_dbm: {mean: -70, std: 3}
  noise_user_dbm: {mean: -80, std: 3}

urban:
  distance_m: {low: 20, high: 80}
  antennas: {low: 4, high: 9}
  height_m: {low: 2, high: 4}
  ris_power_dbm: {low: 20, high: 26}
  bs_power_dbm: {low: 28, high: 32}
  elements: {low: 50, high: 750}
  ref_gain_db: {mean: -32, std: 2}
  noise_ris1_dbm: {mean: -75, std: 2}
  noise_ris2_dbm: {mean: -75, std: 2}
  noise_user_dbm: {mean: -85, std: 2}

rural:
  distance_m: {low: 150, high: 300}
  antennas: {low: 2, high: 7}
  height_m: {low: 4, high: 7}
  ris_power_dbm: {low: 22, high: 28}
  bs_power_dbm: {low: 30, high: 34}
  elements: {low: 750, high: 2000}
  ref_gain_db: {mean: -28, std: 2}
  noise_ris1_dbm: {mean: -68, std: 2}
  noise_ris2_dbm: {mean: -68, std: 2}
  noise_user_dbm: {mean: -78, std: 2}

wide:
  distance_m: {low: 10, high: 400}
  antennas: {low: 1, high: 32}
  height_m: {low: 1, high: 10}
  ris_power_dbm: {low: 15, high: 33}
  bs_power_dbm: {low: 20, high: 40}
  elements: {low: 20, high: 3000}
  ref_gain_db: {mean: -30, std: 4}
  noise_ris1_dbm: {mean: -72, std: 5}
  noise_ris2_dbm: {mean: -72, std: 5}
  noise_user_dbm: {mean: -82, std: 5}

# Each adds to the scenario of the same name in double_ris.yaml. The problem's sampler draws the
# users' places, the exponent, the Rician factors and the least gain.
wide_training: {users: {low: 1, high: 16}}
urban: {users: 3}
rural: {users: 8}
wide: {users: 16}

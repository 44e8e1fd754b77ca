# Direct gains have a mean of 10 to 30 dB, and the least rate is from 0 to 1 bit/s/Hz.
# The problem adds `benchmark`: 10 links, a direct mean of 20 dB, and a least rate of 0.5.
mixed: {links: {low: 2, high: 30}}
k30: {links: 30}

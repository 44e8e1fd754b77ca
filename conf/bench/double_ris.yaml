defaults: [base]
scenarios: [urban, rural, wide]
sites: 2000
train: {8x256: paper}
search: false
baselines: false

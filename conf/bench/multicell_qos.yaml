defaults: [base]
scenarios: [benchmark]
sites: 2000
search: false  # SLSQP is as good, and far faster.
variants: {}

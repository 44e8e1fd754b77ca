defaults: [base]
sites: 2000
slsqp: false
search: false  # The greedy rule is as good, and far faster.
variants: {}

defaults: [base]
sites: 2000
slsqp: false
search: false  # The greedy rule is better, and a hundred times faster.
variants: {}

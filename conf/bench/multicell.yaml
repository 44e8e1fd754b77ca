defaults: [base]
sites: 2000
slsqp: false

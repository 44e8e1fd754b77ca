defaults: [base]
scenarios: [urban]
slsqp: false

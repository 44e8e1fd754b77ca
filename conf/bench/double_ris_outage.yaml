defaults: [base]
scenarios: [urban]
short_searches: [[1, 40], [1, 80], [2, 80]]
slsqp: false

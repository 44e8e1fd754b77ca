defaults: [base]
scenarios: [urban]

defaults: [base]
scenarios: [urban, wide]
sites: 500
search: false  # It takes seconds for a single site, and auto matches it.
variants: {"slsqp, loose": [slsqp, {tolerance: 1.0e-5}]}

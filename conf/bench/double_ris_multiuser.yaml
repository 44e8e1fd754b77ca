defaults: [base]
scenarios: [urban, wide]
sites: 500
search: false  # It takes seconds for a single site, and auto matches it.

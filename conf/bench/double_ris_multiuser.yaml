defaults: [base]
scenarios: [urban, wide]
sites: 300

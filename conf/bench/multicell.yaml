defaults: [base]
sites: 2000

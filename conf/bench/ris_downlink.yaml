defaults: [base]
sites: 1000
search: false

defaults: [base]
sites: 1000
search: false
variants: {plain alternation: [alternation, {plain: true}]}

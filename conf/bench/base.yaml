# What `calo bench` measures. A built-in problem has a file of its own name beside this one.
scenarios: null  # null: all of the problem's
sites: 500
train: {}        # recipes to train and add, each with further keywords of calo.fit
search: true
slsqp: true      # where the problem's variables allow it
# Further classical solvers, each as label: [solver, its keywords].
variants: {"search, 1 start": [search, {restarts: 1}]}
baselines: true

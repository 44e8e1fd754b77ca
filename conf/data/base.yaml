train: null               # a scenario or a site file; null: the problem's first scenario
test: null                # a list of scenarios or site files; null: all its scenarios of fixed size
train_sites: 10000        # drawn from a scenario, validation included
validation_fraction: 0.2
test_sites: 2000          # drawn from each test scenario
seed: 0                   # of the sites and their order; the top-level seed is that of the weights
cache: outputs/cache      # of solvers' answers, shared between runs; null turns it off

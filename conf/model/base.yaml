# The general recipe: what calo.fit and your own problems use. The other recipes start from it.
depth: 3                 # hidden layers
width: 64
activation: silu         # or relu
candidates: 1            # allocations proposed for each site, of which the best is kept
inputs: problem          # the problem's features and network; raw: a perceptron on the parameters
loss: direct             # the objective; hinge: regret to the reference; imitation: its decisions
loss_unit: null          # what the objective is divided by in training; null measures it
spread: 0.05             # share of the loss that all candidates bear; it fades to 0
straight_through: false  # round integers in training; false leaves them real until solving
learning_rate: 1.0e-2    # of Adam; the peak under one_cycle
schedule: one_cycle      # or constant
clip_norm: 1.0           # of the gradient, or null
batch_size: 256
epochs: 20
fresh_steps: 400         # steps an epoch, each on a new draw: from the distribution, or from
                         # data.train_sites if the loss needs labels; null: one pass over those

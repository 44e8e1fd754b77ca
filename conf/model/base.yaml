# The general recipe: what calo.fit and your own problems use. The other recipes start from it.
# auto: as follows from the problem's declaration.
shared_weights: true     # along the problem's axes; false: a perceptron, for sites of one size
depth: auto              # layers
width: auto
activation: silu         # of a perceptron; or relu
candidates: auto         # allocations proposed for each site, of which the best is kept
inputs: problem          # the problem's features and network; raw: a perceptron on the parameters
loss: direct             # the objective; hinge: regret to the reference; imitation: its decisions
loss_unit: null          # what the objective is divided by in training; null: each site's own scale
spread: auto             # share of the loss that all candidates bear; it fades to 0
straight_through: false  # round integers in training; false leaves them real until solving
learning_rate: 1.0e-2    # the peak under one_cycle
schedule: one_cycle      # or constant
clip_norm: 1.0           # of the gradient, or null
batch_size: auto
epochs: auto
fresh_steps: auto        # steps an epoch, each on a new draw: from the distribution, or from
                         # data.train_sites if the loss needs labels; null: one pass over those
local_steps: auto        # of the local method, as the last stage of net; auto: as many as are found
                         # to help a weak default network
seconds: null            # a limit for training and measuring together, or null

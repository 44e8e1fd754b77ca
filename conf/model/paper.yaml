# The paper's recipe, which its four architectures share.
defaults: [base, _self_]
shared_weights: false
depth: 3
width: 64
candidates: 1
activation: relu
inputs: raw
loss: hinge
straight_through: true
learning_rate: 1.0e-3
schedule: constant
clip_norm: null
batch_size: 512
epochs: 20
fresh_steps: null
spread: 0.05

defaults: [base, _self_]
shared_weights: false
candidates: 1
depth: 6
width: 12
learning_rate: 3.0e-3
batch_size: 96
fresh_steps: 500
spread: 0.0
epochs: 10

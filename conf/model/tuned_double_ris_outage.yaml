defaults: [base, _self_]
shared_weights: false
depth: 3
width: 64
candidates: 2
batch_size: 64
fresh_steps: 1000
loss_unit: 1.0
spread: 0.05
epochs: 20

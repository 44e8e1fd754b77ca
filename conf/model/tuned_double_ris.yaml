defaults: [base, _self_]
shared_weights: false
depth: 3
candidates: 2
width: 32
spread: 0.01
batch_size: 1024
fresh_steps: 6000
loss_unit: 1.0
epochs: 20

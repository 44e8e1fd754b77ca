defaults: [base, _self_]
candidates: 1
depth: 4
width: 16
spread: 0.0
batch_size: 32
fresh_steps: 500
epochs: 10

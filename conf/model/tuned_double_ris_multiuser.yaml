defaults: [base, _self_]
candidates: 3
depth: 3
width: 64
spread: 0.02
batch_size: 256
fresh_steps: 1000
epochs: 15

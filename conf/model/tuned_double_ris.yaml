defaults: [base, _self_]
candidates: 2
width: 32
spread: 0.01
batch_size: 1024
fresh_steps: 6000
loss_unit: 1.0

defaults: [base, _self_]
candidates: 6
depth: 4
width: 16
batch_size: 128
fresh_steps: 600
loss_unit: 1.0

defaults: [base, _self_]
candidates: 2
batch_size: 64
fresh_steps: 1000
loss_unit: 1.0

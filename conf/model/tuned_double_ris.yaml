defaults: [base, _self_]
candidates: 2
width: 48
spread: 0.01
batch_size: 1024
fresh_steps: 3000

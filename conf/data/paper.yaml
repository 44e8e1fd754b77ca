defaults: [base, _self_]
train: paper
test: [urban, rural]

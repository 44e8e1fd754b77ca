defaults: [paper, _self_]
test: [urban]

defaults: [paper, _self_]
test: [rural]

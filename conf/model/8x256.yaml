defaults: [paper, _self_]
depth: 8
width: 256

defaults: [paper, _self_]
depth: 6
width: 64

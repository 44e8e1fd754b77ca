defaults: [paper, _self_]
depth: 4
width: 16

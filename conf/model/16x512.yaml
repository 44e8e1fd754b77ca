defaults: [paper, _self_]
depth: 16
width: 512

# The small night network of the shipped apnea model.
defaults: [night_net, _self_]

network: {width: 48, block: dilated, stride: 6, spans: [1, 2, 4, 8, 16, 32], coarse_from: null, memory: 240, dropout: 0.05}
augment: {gain: 0.2, flip: 0, shift: 0, swap: 0, drop: 0.4, subset: 0, oximeter: 0.5, lag: 6}
optimizer: {lr: 0.004}

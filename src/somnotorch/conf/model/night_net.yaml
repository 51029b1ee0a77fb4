_target_: somnotorch.models.NightModel
network:
  _target_: somnotorch.models.NightNetwork
  front_end: bands  # or learned, or scattering
  channel_width: 32
  width: 64
  spans: [1, 2, 4, 8, 32, 128]
  coarse_from: 8  # spans from this up work in steps of five frames, which is faster
  block: means  # or dilated
  stride: 1     # seconds of a frame; the spans are in frames
  memory: 45    # seconds to each side against which SpO2's and the pulse's swings are measured
  dropout: 0.1
loss_weights: {arousal: 2, apnea: 1, stage: 1}
augment: {gain: 0.2, flip: 0.5, shift: 0.25, swap: 0.1, drop: 0.15, subset: 0.2, oximeter: 0, lag: 0}
optimizer: {name: adamw, lr: 0.003, momentum: 0.9, weight_decay: 0.05, schedule: cosine}

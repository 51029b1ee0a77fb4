ema:
  _target_: pytorch_lightning.callbacks.EMAWeightAveraging
  decay: 0.99

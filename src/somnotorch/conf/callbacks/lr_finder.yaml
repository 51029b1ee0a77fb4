lr_finder:
  _target_: pytorch_lightning.callbacks.LearningRateFinder
  min_lr: 1.0e-6

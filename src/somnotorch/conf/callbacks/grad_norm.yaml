grad_norm:
  _target_: somnotorch.training.callbacks.GradientNorm

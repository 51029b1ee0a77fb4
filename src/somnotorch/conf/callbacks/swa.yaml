swa:
  _target_: pytorch_lightning.callbacks.StochasticWeightAveraging
  swa_lrs: ${oc.select:model.optimizer.lr,0.001}
  swa_epoch_start: 0.8

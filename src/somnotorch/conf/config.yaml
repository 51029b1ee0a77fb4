defaults:
  - common
  - _self_
  - data: simulated
  - split: auto
  - trainer: default
  - logger: tensorboard
  - callbacks: none
  - features: null
  - model: null
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

config_version: 2  # of the defaults; a run that is resumed keeps those that it started with
experiment_name: ${hydra:runtime.choices.experiment}
tags: []           # words of your own, kept in config.yaml, metrics.json and the logger
seed: 0
# An unfinished run resumes anyway. true also trains a finished one further, and the path of a
# last.ckpt goes on from that file.
resume: false
init: null         # a checkpoint to fine-tune; with trainer.max_epochs=0 it is only recalibrated
new_outputs: null  # with init: outputs in place of the checkpoint's, for a new head on its trunk
freeze: false      # with init: train only the head
# Models with different seeds, in one checkpoint. null takes as many as init has.
ensemble: ${either:${init},null,1}
patience: null     # validations without a better val/score before training stops
compile: false     # true trains through torch.compile; {mode: max-autotune} passes it arguments
# Random changes to the training batches: gain, noise, sign, drop_channels, mask_time, or a _target_.
augment: []
objective: null    # what a sweep chooses by; null is the first output's val/kappa or val/auprc

# The method. An experiment fills these in, and the checkpoint stores them.
channels: ???
montages: []       # if channels is the first of these lists, the first that every night has is used
optional_channels: false
rate: 200
rates: {}          # kinds of channel with a rate of their own, for Chunks: {spo2: 1, effort: 8}
steps: {}
windows: ???
features: null
outputs: [arousal]
stage_classes: null  # 4 is W Light Deep R, 3 is W NREM R, 2 is W Sleep; null is 5, or as init has
target: ${data.target}  # challenge or all
smoothing: 0       # seconds of moving average over the stitched probabilities
desaturations: false  # where a night has SpO2, count its desaturations as the apneas
subsets: []        # of optional channels, each calibrated and tested apart: [[A], [B, C]]

split:
  val: 0.2         # share for early stopping, calibration and the threshold
  refit: false     # then fit once more, on training and validation data together
  test: 0.2        # share for subject and random_windows
  folds: 5         # for kfold and blocked; all leaves one subject out
  fold: null       # run only this one
  repeats: 25      # for random_windows
  block: 300       # seconds, for blocked
  margin: 30       # seconds dropped between the sides, for blocked
  each_subject: false  # for blocked and random_windows: one model a subject
  seed: 0          # apart from the model's seed, so that runs share their splits

loader:
  batch_size: 256  # over all processes
  batch_seconds: 0 # more windows, if it takes more to fill this many seconds
  balance: none    # bootstrap, undersample or none
  epoch_size: 500000  # the most windows in an epoch, and so between two checkpoints
  least_batches: 0    # in an epoch; a small cohort's windows are drawn several times
  workers: null    # processes that read batches; null takes the spare cores on a GPU, none on a CPU

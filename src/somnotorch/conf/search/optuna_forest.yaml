# @package _global_
# An example: --multirun +search=optuna_forest tunes a forest for the validation metric `objective`.
defaults:
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    direction: maximize
    n_trials: 20
    n_jobs: 1
    sampler: {seed: 0}
    params:
      model.head.trees: range(10, 200)
      model.head.min_leaf: range(1, 30)

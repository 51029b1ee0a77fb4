# Zabihi et al. (2018), Table 3.
defaults: [cnn_table1, _self_]

network:
  kernels: [9, 7, 5]
  filters: [16, 32, 64]
  hidden: [500, 500]

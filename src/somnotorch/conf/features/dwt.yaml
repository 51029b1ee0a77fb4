_target_: somnotorch.features.DwtStatistics
wavelet: db6
levels: 7
log: true
floor: 1.0

# @package _global_
# The heart rate alone: its exponent and its log wavelet spectrum.
defaults: [drowsiness_eigenwavelet, _self_]

channels: [heart_rate]
features: {parts: [univariate, spectrum]}

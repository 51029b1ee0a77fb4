_target_: somnotorch.features.Scattering
octaves: 8
per_octave: 2
average: true  # false keeps the time axis, and gives images
log: true
floor: 0.001

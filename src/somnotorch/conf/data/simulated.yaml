# Reads data.root. If that is unset or empty, these nights are simulated first.
name: simulated
target: challenge
nights: 8
hours: 1
seed: 0

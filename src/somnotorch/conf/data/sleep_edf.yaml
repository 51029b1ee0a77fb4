name: sleep_edf
trim_wake: 30

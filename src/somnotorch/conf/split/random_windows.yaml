# As in the papers, 80% train and 20% test, with no validation data.
name: random_windows
val: 0

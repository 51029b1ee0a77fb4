# Arguments of Lightning's Trainer. Add others with a plus: +trainer.max_time=00:12:00:00
accelerator: auto
devices: 1
num_nodes: 1
strategy: auto
precision: 32-true
max_epochs: 20
check_val_every_n_epoch: 1
max_steps: -1
limit_train_batches: null
gradient_clip_val: null
deterministic: warn
log_every_n_steps: 20
enable_progress_bar: true

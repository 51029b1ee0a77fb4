# @package _global_
# --multirun +launcher=slurm submits a job array. Add hydra.launcher.partition=NAME.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    timeout_min: 1440
    nodes: ${trainer.num_nodes}
    # With trainer.devices=auto it is one task, which uses as many GPUs as gpus_per_node gives it.
    tasks_per_node: ${tasks:${trainer.devices}}
    gpus_per_node: ${gpus:${trainer.accelerator},${trainer.devices}}
    cpus_per_task: 8
    mem_gb: 32
    max_num_timeout: 3  # a job that is requeued resumes from last.ckpt

defaults: [default, _self_]

accelerator: gpu
precision: ${mixed_precision:}  # bf16-mixed where the GPU has bf16, and else 16-mixed

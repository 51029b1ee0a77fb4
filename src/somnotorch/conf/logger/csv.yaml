# Each start of a run gets its own csv/version_K, so that resuming keeps the earlier rows.
_target_: pytorch_lightning.loggers.CSVLogger
name: csv

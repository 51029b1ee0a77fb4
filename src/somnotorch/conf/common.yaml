# What train and evaluate share.

data:
  name: null
  root: null
  target: all      # the arousal target that suits this data
  coding: null     # of integer hypnograms: ucddb, nsrr, yasa, isruc, dreams, or {0: W, 1: N1, ...}
  epoch: null      # seconds that a row of a text hypnogram lasts, if not 30
  labels: null     # a YAML file that says what your own labels mean
  scorer: null     # whose rows or column to read, if several scorers share a file
  times: null      # clock or elapsed, for hh:mm:ss that could be either
  trim_wake: null  # minutes of wake to keep before and after sleep; null keeps all
  resolution: null # seconds, if a label says only in which step of that length an event lies
  marks: null      # whether such a step is marked for the `end` of an event, or for `any` part
  criterion: null  # 3 or 4: the percent of desaturation by which the scorer counts a hypopnea
  scored: null     # outputs for which no event means none; null infers them from the cohort
  split: null      # train, val or test, for all records that records.csv gives none
  cohort: null     # its name in the metrics, if there are several
  _target_: null   # a function of your own that lists the Records
  also: []         # more cohorts, each with these keys: [{name: sleep_edf, root: DIR}, ...]

montage:
  map: {}          # montage.map.C3-M2='EEG 2'
  units: {}        # montage.units.C3-M2=uV
  spellings: null  # a YAML file of more channel names

events: {}         # how an output's probability becomes events: events.apnea.threshold=0.4

cache: auto        # $SOMNOTORCH_CACHE or ~/.cache/somnotorch; a folder; or null
cache_limit: null  # GB, beyond which the least recently used go; null is $SOMNOTORCH_CACHE_LIMIT or 200
output: null
trust: false       # let a checkpoint build classes from outside somnotorch

hydra:
  run: {dir: .}
  output_subdir: null
  job: {chdir: false}
  callbacks:
    sweep_folder: {_target_: somnotorch.cli.sweeping.SweepFolder}
  sweep:
    dir: ${sweep_folder:${output},runs/sweep/${now:%Y-%m-%d_%H-%M-%S}}
    subdir: ${hydra.job.num}

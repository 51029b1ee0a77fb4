Model: YASA's sleep stages, from an EEG. It needs the extra `yasa`.
Inputs: >-
  A central EEG, and an EOG and a chin EMG if there are any. It takes five minutes or more.
Training data: >-
  The model is YASA's (Vallat and Walker, eLife 2021; BSD-3-Clause), and comes with that package.
  Its authors trained it on cohorts of the National Sleep Research Resource.
Results: >-
  A kappa of 0.81 on one night of UCDDB, from one EEG channel at a plausible scale. Its authors'
  paper has results on hundreds of nights.
Limits:
  - somnotorch only runs it, and gives it no age or sex.
  - It may have been trained on your test data, if that is from the National Sleep Research Resource.
Use: For research only. It is not a medical device.
Install: pip install 'somnotorch[yasa]'

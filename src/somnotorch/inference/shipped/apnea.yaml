Model: Apneas and hypopneas, and their index, from SpO2, the heart rate or both.
Inputs: >-
  SpO2, the heart rate or both, at any usual rate. The heart rate can come from a pulse, beat
  annotations, beat intervals or an ECG. Other channels are ignored.
Training data:
  - >-
    54 nights of HuGCDN2014-OXI (Juliá-Serdá, Navarro-Esteva and Ravelo-García;
    doi 10.17632/cdxs63gdzc.1; CC BY 4.0), scored by the hospital's expert.
  - >-
    The beats of the 70 nights of the Apnea-ECG Database (Penzel et al. 2000; PhysioNet;
    ODC-By 1.0), scored by its experts.
Figures:
  - >-
    HuGCDN, by five folds over subjects: AUROC over 30 s epochs of 0.93 from both inputs, 0.93 from
    SpO2 and 0.87 from the heart rate. The index errs by a mean of 5.6, 6.8 and 10.8 events an hour;
    counting 4% desaturations errs by 6.8. The shipped model is the ensemble of these folds.
  - "Apnea-ECG, by the same folds: AUROC over minutes of 0.93, and an accuracy of 0.85."
  - >-
    One night of another hospital (UCDDB): AUROC 0.80, and 8.9 events an hour where the scorer
    found 20.3.
  - Some of the folds' nights also served to choose the design, so their figures are optimistic.
Limits:
  - Without stages its index is for each recorded hour. That is not an AHI, and wake lowers it. For an AHI, add --stages reference, or run it as yasa,apnea.
  - No training night had the times of events. A detection marks about where one ends.
  - It knows one hospital's oximeter. If its index is far below ODI4, doubt the index.
  - From the heart rate alone the index is rough, and cannot rule sleep apnea in or out.
  - It learnt from adults in two sleep labs, and none of HuGCDN's nights has mild apnea. It finds
    runs of events but misses most lone ones, so a mild night can come out as normal.
  - It has not been tested on children, on arrhythmias, on a ring or a watch, or under CPAP.
Use: For research only. It is not a medical device.
Retrain: >-
  somnotorch train experiment=apnea data=hugcdn data.root=HUGCDN
  'data.also=[{name: apnea_ecg, root: APNEA_ECG}, {cohort: tao, root: TAO},
  {cohort: ucddb, root: UCDDB, criterion: 4}]' split=kfold

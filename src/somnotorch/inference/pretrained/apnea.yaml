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
  - >-
    Three nights of Tao et al.'s multimodal set (Scientific Data 12:1263, 2025;
    doi 10.57760/sciencedb.19070; reported as CC BY 4.0), scored by its experts.
  - >-
    One night of the St Vincent's/UCD Sleep Apnea Database (PhysioNet; ODC-By 1.0), scored by its
    experts.
Baseline: >-
  Every dip of SpO2 with a prominence of 3 or of 4 points within two minutes is an event, from 38
  to 16 s before its lowest point.
Results:
  - >-
    The four nights with timed events, leaving one out: event F1 by any overlap of 0.89, 0.78, 0.91
    and 0.54. The baseline of 3 points has 0.85, 0.70, 0.88 and 0.53.
  - >-
    HuGCDN, by five folds over subjects: the index by the 4% criterion has a mean absolute error of
    5.5 events/h, and the baseline of 4 points has 5.7. From the heart rate alone it is 6.7. The
    shipped model is the ensemble of these folds.
  - >-
    Apnea-ECG, by the same folds: an index error of 9.7 events/h, where counting the heart rate's
    surges has 13.1, and a per-minute AUROC of 0.90.
  - >-
    Half of these nights served to choose the rules. On HuGCDN's other half the error is 6.6, and the
    baseline's 5.7. The network's design was chosen with all of them in view.
Limits:
  - Without stages its index is an REI, in events per hour of recording, so time awake lowers it. For an AHI, add --stages reference, or run it as yasa,apnea.
  - From SpO2 it counts the desaturations of 3 points, as the ODI does, and sees no other event. If your lab counts by 4%, read apneas_4pct, or set data.criterion=4.
  - Of 25 healthy sleepers, six come out as mild or worse by 3%, one by 4%, and ten from the heart rate alone.
  - From the heart rate alone the index is rough, and cannot rule sleep apnea in or out. A detection then marks about where an event ends.
  - It learnt from adults in sleep labs, and none of its oximetry is of mild apnea.
  - It has not been tested on children, on arrhythmias, on a ring or a watch, or under CPAP.
Use: For research only. It is not a medical device.
Retrain: >-
  somnotorch train experiment=apnea data=hugcdn data.root=HUGCDN
  'data.also=[{name: apnea_ecg, root: APNEA_ECG}, {cohort: tao, root: TAO},
  {cohort: ucddb, root: UCDDB, criterion: 4}]' split=kfold

Model: Stage 1 sleep against wake, every 30 s, from the times of the heartbeats.
Inputs: >-
  An ECG, beat annotations or a list of beat intervals. An oximeter's pulse is too smooth for it.
Training data: >-
  The beats and expert stages of all 18 records (16 men) of the MIT-BIH Polysomnographic Database
  (Ichimaru and Moody 1999; PhysioNet; ODC-By 1.0). It is the ensemble of the five folds below.
Results: >-
  AUROC 0.85 (95% over subjects: 0.75 to 0.92) and AUPRC 0.61, where chance is 0.19. They are of
  2,873 windows of wake and stage 1, as the mean of five folds over subjects.
Limits:
  - It knows only wake and stage 1, so its output in deeper sleep means nothing. With stages, from a scoring beside the night or from yasa,drowsiness, only W and N1 count.
  - It learnt from 16 men in bed, most with sleep apnea, and has not been tested on anyone else.
  - It has not been tested on people who drive or work, and must not be relied on for safety.
Use: For research only. It is not a medical device.
Retrain: >-
  somnotorch train experiment=drowsiness_heart_rate data=slpdb data.root=SLPDB split=kfold
  model.head.min_leaf=20

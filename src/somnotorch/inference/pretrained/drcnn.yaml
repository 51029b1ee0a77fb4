Model: RERAs, apneas and wake from a PSG, by the winner of the 2018 Challenge.
Inputs: >-
  Airflow and both belts are required. It also reads six EEG channels, an EOG, the chin EMG and
  SpO2. It scales its signals over 18 minutes, so it wants a longer recording than that.
Training data: >-
  The four networks and their weights are those of Howe-Patterson, Pourbabaee and Benard (Computing
  in Cardiology 2018; arXiv 1903.04377), who released them under the Unlicense. They learnt from 894
  nights of the PhysioNet/CinC Challenge 2018. The weights are downloaded on first use.
Results: >-
  Its authors scored an AUPRC of 0.54 on the Challenge's hidden test, and report an AUROC of 0.93 on
  100 nights of their own test split. Those scores are theirs, and we have not reproduced them.
Checked by us:
  - On a 22-minute record, every network's probabilities equal those of the authors' program to 1e-4.
  - Its AUROC on our test excerpts is 0.91. That shows a working port and nothing else, because most of them were in its training data.
Not checked:
  - It has not been set against a scorer on any whole night, or on a night from another hospital.
  - The thresholds of 0.3 come from a rule of thumb, and are not fitted. The authors give none.
Limits:
  - Its arousals are the Challenge's target, which is nearly always a RERA. They are not the AASM's arousals.
  - Its wake is poor without its own twelve channels, and is then not used to measure the sleep time.
  - An event lasts 10 s or more. Change that, or a threshold, with events.apnea.shortest or events.apnea.threshold.
Use: For research only. It is not a medical device.
Without a network: somnotorch download drcnn DIR

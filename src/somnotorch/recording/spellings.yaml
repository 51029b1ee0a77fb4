# How labs spell their channels. Case, spaces and punctuation do not matter.
# A file of the same form, named by montage.spellings or SOMNOTORCH_SPELLINGS, adds to this one.

# Derivations are also recognised from their electrodes, whether they are listed or not.
# `also` is tried only when nothing matches `spellings`.
channels:
  F3-M2: {kind: eeg}
  F4-M1: {kind: eeg}
  C3-M2: {kind: eeg, spellings: [EEG(sec)]}
  C4-M1: {kind: eeg}
  O1-M2: {kind: eeg}
  O2-M1: {kind: eeg}
  E1-M2: {kind: eog, also: [E1, LOC, EOG(L), EOG Left, EOG Left Horiz, Lefteye, EOG sin, LEOG]}
  E2-M1: {kind: eog, also: [E2, ROC, EOG(R), EOG Right, EOG Right Horiz, RightEye, EOG dx, REOG]}
  Chin1-Chin2:
    kind: emg
    spellings: [Chin, Chin EMG, EMG submental, Submental, EMG1-EMG2, milo]
    also: [EMG, EMG1, Chin1, L Chin]
  ABD:
    kind: effort
    spellings: [ABDO, ABDO RES, ABDO EFFORT, Abdomen, Abdominal, ABD Effort, ADDOME, ADDDOME]
  CHEST:
    kind: effort
    spellings: [THOR, THOR RES, THOR EFFORT, THO, Thorax, Thoracic, ribcage, TORACE]
  SUM: {kind: effort}
  AIRFLOW:
    kind: airflow
    spellings: [Flow, Flusso, Nasal, oro-nasal, Nasal Flow]
    also: [NEW AIR, Cannula Flow, NASAL PRES, Nasal Pressure, Pres, Therm, Thermistor, TERMISTORE]
  SaO2: {kind: spo2, spellings: [SpO2, SO2, OSAT, O2 Sat]}
  ECG:
    kind: ecg
    spellings: [EKG, ECG1-ECG2]
    also: [ECG1, EKG1, ECG L, ECG I, ECG II, MLII, II]
  BP: {kind: pressure, spellings: [ABP, ART]}
  PULSE: {kind: pulse, spellings: [HR, PR, DHR]}

# Names that ask for any channel of a kind: the only one, or else the first of `prefer`.
any:
  EEG: {kinds: [eeg], prefer: [C4-M1, C3-M2, Fpz-Cz, F4-M1, F3-M2, O2-M1, O1-M2]}
  EOG: {kinds: [eog], prefer: [E1-M2, E2-M1]}
  RESP: {kinds: [airflow, effort], prefer: [AIRFLOW, SUM, CHEST, ABD]}

# Other names of electrodes. The sites of the 10-10 system are known without being listed.
electrodes:
  M1: [A1]
  M2: [A2]
  T7: [T3]
  T8: [T4]
  P7: [T5]
  P8: [T6]
  E1: [LOC]
  E2: [ROC]
  Chin1: [L Chin, Chin L]
  Chin2: [R Chin, Chin R]

# For the remaining labels, the first of these patterns that matches gives the kind.
kinds:
  other: ['_off$', 'leg', '^tib', '^[ds]x\d']
  eeg: ['^eeg']
  eog: ['eog']
  ecg: ['^e[ck]g', '^(i|ii|iii|v\d?|mcl\d)$']
  emg: ['^emg', 'chin']
  effort: ['^resp']

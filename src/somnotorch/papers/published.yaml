# What each paper reports, on its own data. A share is given as a fraction.
distance_cnn:  # Zabihi et al. (2018), Tables 2 and 4: the mean of three folds
  AUPRC of distance with cnn_table1: 0.1920
  AUROC of distance with cnn_table1: 0.7857
  AUPRC of cwt with cnn_table1: 0.0705
  AUROC of cwt with cnn_table1: 0.5003
  AUPRC of distance with cnn_table3: 0.1875
  AUROC of distance with cnn_table3: 0.7851
  AUPRC of cwt with cnn_table3: 0.1699
  AUROC of cwt with cnn_table3: 0.7834
dwt_mlp:  # Macias et al. (2018), Section 3
  Training subjects: 30
  AUPRC: 0.261
sleeptight:  # Bhattacharjee et al. (2018), Table 2
  AUPRC of fold 1: 0.29
  AUPRC of fold 2: 0.29
  AUPRC of fold 3: 0.28
  AUPRC of fold 4: 0.31
  AUPRC of fold 5: 0.29
  Median AUPRC: 0.29
drowsiness:  # Lucas et al. (2022), Tables I and II
  AUC of heart_rate: 0.5271
  AUC of BP: 0.6759
  AUC of EEG: 0.5515
  AUC of RESP: 0.5744
  AUC of features1, 10 trees: 0.8534
  AUC of features2, 10 trees: 0.8371
  AUC of features3, 10 trees: 0.8931
  AUC of features1, 25 trees: 0.8625
  AUC of features2, 25 trees: 0.8529
  AUC of features3, 25 trees: 0.9011
  AUC of features1, 50 trees: 0.8668
  AUC of features2, 50 trees: 0.8568
  AUC of features3, 50 trees: 0.9046
sleep_index:  # Wu et al. (2015), Section IV. Their specificity is the rest accuracy.
  Respiratory Index, accuracy: 0.817
  Respiratory Index, sensitivity_W: 0.82
  Respiratory Index, sensitivity_R: 0.89
  Respiratory Index, sensitivity_N1: 0.72
  Respiratory Index, sensitivity_N2: 0.82
  Respiratory Index, sensitivity_N3: 0.62
  Respiratory Index, rest_accuracy_W: 0.81
  Respiratory Index, rest_accuracy_R: 0.81
  Respiratory Index, rest_accuracy_N1: 0.83
  Respiratory Index, rest_accuracy_N2: 0.82
  Respiratory Index, rest_accuracy_N3: 0.82
  EEG Index, accuracy: 0.716
  EEG Index, sensitivity_W: 0.70
  EEG Index, sensitivity_R: 0.67
  EEG Index, sensitivity_N1: 0.50
  EEG Index, sensitivity_N2: 0.74
  EEG Index, sensitivity_N3: 0.54
  EEG Index, rest_accuracy_W: 0.70
  EEG Index, rest_accuracy_R: 0.71
  EEG Index, rest_accuracy_N1: 0.73
  EEG Index, rest_accuracy_N2: 0.65
  EEG Index, rest_accuracy_N3: 0.71
  Sleep Index, accuracy: 0.893
  Sleep Index, sensitivity_W: 0.85
  Sleep Index, sensitivity_R: 0.94
  Sleep Index, sensitivity_N1: 0.79
  Sleep Index, sensitivity_N2: 0.90
  Sleep Index, sensitivity_N3: 0.68
  Sleep Index, rest_accuracy_W: 0.89
  Sleep Index, rest_accuracy_R: 0.89
  Sleep Index, rest_accuracy_N1: 0.90
  Sleep Index, rest_accuracy_N2: 0.87
  Sleep Index, rest_accuracy_N3: 0.90

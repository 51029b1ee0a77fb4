name: apnea_ecg

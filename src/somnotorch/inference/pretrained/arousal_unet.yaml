Model: The AASM's arousals, by psgscoring's U-Net. It needs the extra `psg`.
Inputs: >-
  An EEG, a central one if there is any, and the chin EMG. It does better with an EOG too. It scales
  its signals over 18 minutes, so it wants a longer recording than that.
Training data: >-
  The network and its weights unet_v2 are those of Rombaut et al., after Ehrlich et al. (Scientific
  Reports 2024). They come with the psgscoring package (BSD-3-Clause), and learnt from 1,262 nights
  of MESA and 1,235 of SHHS.
Results: >-
  Its authors report a median event F1 of 0.74 on 148 other SHHS nights, and 0.76 on the five nights
  of PSG-IPA, where two human scorers agree at 0.68. Those scores are theirs. They have not been
  peer reviewed, and we have not reproduced them.
Checked by us:
  - On the same input, our network equals psgscoring's to 1e-5.
  - On 22 real minutes, predict differs from psgscoring by 0.0004 on average, and finds the same 11 events.
Not checked:
  - It has not been set against any scorer's arousals here, because we have no nights with those.
Limits:
  - It may have been trained on your test data, if that is from MESA or SHHS.
  - It also fires in wake. Only with stages are those events left out of the index.
Use: For research only. It is not a medical device.
Install: pip install 'somnotorch[psg]'

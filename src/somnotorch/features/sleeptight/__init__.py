"""SleepTight's feature bank (Bhattacharjee et al. 2018)."""

# Leaves one cohort out at a time.
name: cohort

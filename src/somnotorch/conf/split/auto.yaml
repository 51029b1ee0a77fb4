# manifest if records.csv has a split column, and else subject.
name: auto

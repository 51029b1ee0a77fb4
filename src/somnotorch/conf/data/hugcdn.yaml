# HuGCDN2014-OXI as EDF files, each with a 30 s row in NAME_events.tsv where an event ends.
name: hugcdn

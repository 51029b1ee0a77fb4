# A database's own test records, even if their people are in training too.
name: official

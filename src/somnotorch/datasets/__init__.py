"""Finding a database's records and subjects, and downloading the public ones."""

"""Made-up nights."""

#: The file that marks a folder's nights as simulated.
SIMULATED_MARK = "simulated.json"

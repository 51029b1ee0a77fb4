"""Where a database keeps its records and subjects; download; the simulator."""

"""Each paper's own tables and figures."""

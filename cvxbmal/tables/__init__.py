"""Reading tables, and reading and writing batch files."""

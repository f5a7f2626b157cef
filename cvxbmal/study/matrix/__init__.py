"""From a formula and a table to the model matrix."""

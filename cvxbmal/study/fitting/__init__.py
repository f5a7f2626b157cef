"""The model fitted to weighted rows, and what is to be estimated of it."""

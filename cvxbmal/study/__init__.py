"""From a table and a formula to batches, labels and a fit."""

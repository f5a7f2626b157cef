"""Random batches: candidates from the table, a forecast of their variance, their best chances, and the draw."""

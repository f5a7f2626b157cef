"""Random batches: the best chances for each row, and a draw that keeps them."""

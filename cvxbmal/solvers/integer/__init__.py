"""From weights to whole rows: rounding, repair and local search."""

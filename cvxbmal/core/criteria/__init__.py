"""What is minimised, the coordinates that it is computed in, and the bounds that certify it."""

"""What the labels say: sampling weights, estimates, their covariance, and the bootstrap."""

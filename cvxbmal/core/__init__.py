"""What every solver shares: arguments, errors, the clock and threads, and the problem with its results."""

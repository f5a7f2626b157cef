"""`Study`, its state, its responses and its rounds."""

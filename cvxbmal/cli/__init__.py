"""The command line: options, and words for the results. No mathematics."""

"""Each file format, read into pieces of Arrow columns."""

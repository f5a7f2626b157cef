"""The stages of reading a file: its bytes, its cells, the table's extent, and its columns' types."""

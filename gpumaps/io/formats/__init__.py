"""A small reader for each format, and `recognition`, which chooses among them."""

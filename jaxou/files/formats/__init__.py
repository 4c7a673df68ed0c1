"""One reader for each binary format, and the choice among them."""

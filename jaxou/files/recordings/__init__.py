"""Read recordings from text, from sheets and from the arrays of binary files."""

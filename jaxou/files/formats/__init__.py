"""Each binary format has its reader here, and `arrays` chooses among them."""

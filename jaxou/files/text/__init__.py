"""Find the encoding, cells, numbers, delimiter, header and footer of a table in text."""

"""Tables in text: their encoding, cells, numbers, delimiter, header and footer."""

"""From a model and a grid to compiled programs, and the chunks that they compute."""

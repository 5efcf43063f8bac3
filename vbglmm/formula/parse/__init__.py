"""From a syntax tree to terms, with each name bound to a column, a constant or a function."""

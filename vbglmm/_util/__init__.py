"""Array types, checks of arguments, and the progress line."""

"""The response distributions, one a file."""

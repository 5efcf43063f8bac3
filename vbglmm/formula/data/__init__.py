"""A user's table as columns of numbers or labels."""

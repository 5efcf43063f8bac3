"""From terms and rows to the model's matrices."""

"""The curve of a nonlinear model: a program of arithmetic in `program.py`, and its compiled form in `kernel.py`."""

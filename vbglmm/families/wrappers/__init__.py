"""Families that are built on another: extra zeros, censoring, known errors and modelled parameters."""

"""The experiments of Nott, Tran, Kuk and Kohn."""

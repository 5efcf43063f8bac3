"""The methods of Nott, Tran, Kuk and Kohn: their factorisation, their recombination and their sampler."""

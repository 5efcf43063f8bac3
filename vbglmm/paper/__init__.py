"""The methods of Tran, Nott, Kuk and Kohn (2016): their factorisation, their recombination and their sampler."""

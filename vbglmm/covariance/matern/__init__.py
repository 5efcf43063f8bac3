"""The algebra of a Matérn field at a set of sites: exact for a few hundred, and by Vecchia's approximation beyond."""

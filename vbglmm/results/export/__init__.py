"""The posterior for other tools: as ArviZ data, and beside a sampler's."""

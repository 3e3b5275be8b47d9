"""The sampler of any graph: a point mass and a slab on each entry of the precision."""

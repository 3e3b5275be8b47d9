"""The sampler of decomposable graphs."""

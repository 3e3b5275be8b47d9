"""PyTensor's operations and random variables, under both the distributions and the steps."""

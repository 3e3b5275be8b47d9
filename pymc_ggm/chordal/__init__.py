"""The mathematics of decomposable graphs."""

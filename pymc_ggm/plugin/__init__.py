"""All that imports PyMC or PyTensor."""

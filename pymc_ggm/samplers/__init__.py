"""Samplers of graphs: from a scatter to a graph, and a precision on request."""

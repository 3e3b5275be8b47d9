"""What a result says of edges, precisions, networks, new rows and its own chains."""

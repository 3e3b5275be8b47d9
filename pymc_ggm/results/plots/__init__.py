"""Pictures of a result, in matplotlib."""

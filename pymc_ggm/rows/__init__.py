"""Models of rows: from a precision to a scatter."""

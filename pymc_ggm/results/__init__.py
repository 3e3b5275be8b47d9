"""The layout of a result, its reader and its file format."""

"""Tables, files and arguments, checked and converted."""

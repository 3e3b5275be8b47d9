"""What all compiled code shares: its decorators, its cache and its random numbers."""

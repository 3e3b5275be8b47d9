"""Speed, memory and agreement, measured beside peers. Run `python -m benchmarks`."""

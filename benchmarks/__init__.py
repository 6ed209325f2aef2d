"""Timings beside peers (`python -m benchmarks`), and the paper's experiments (`python -m benchmarks.paper`)."""

"""The paper's study. `benchmarks/paper.py` runs it."""

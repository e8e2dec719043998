"""GPC-Simplex and classic GPC. Begin with `algorithm.py`, which follows the paper's Algorithm 1."""

"""GPC-Simplex and classic GPC as policies. The paper's algorithm itself is in `popctrl/algorithm.py`."""

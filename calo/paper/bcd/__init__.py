"""Block coordinate descent (BCD), the paper's reference. Begin with `descent.py`."""

"""Matplotlib drawings of the tables that fits return. The ``plot`` methods call these."""

"""The Stan programs of bayesdeg: one per model, with shared code in ``functions/``."""

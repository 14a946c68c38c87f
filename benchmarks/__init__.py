"""Time and memory, beside surpyval. ``make bench`` runs them."""

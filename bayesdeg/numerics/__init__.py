"""Mathematics on arrays, which several models share."""

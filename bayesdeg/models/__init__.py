"""The models, and what their fits share."""

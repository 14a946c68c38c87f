"""What the models of repeated readings share (docs/architecture.md)."""

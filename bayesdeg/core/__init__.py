"""The contracts that a model fulfils, and all that it gets in return (docs/architecture.md)."""

"""What a unit meets: covariates and stresses, past and future (docs/architecture.md)."""

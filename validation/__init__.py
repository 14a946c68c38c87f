"""Long studies of whether the answers are right. ``make validate`` runs them."""

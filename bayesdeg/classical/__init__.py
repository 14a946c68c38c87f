"""The papers' point estimators and bootstraps, on arrays. Nothing here uses Stan."""

"""Canonical correlation analysis over rows that stay with their agents."""

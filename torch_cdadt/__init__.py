"""Decentralized optimization under generalized orthogonality constraints."""

"""Simulations through the product's own mechanisms and detectors."""

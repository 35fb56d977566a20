"""The HTML incident report."""

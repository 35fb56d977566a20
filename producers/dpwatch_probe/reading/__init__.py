"""Reading what a mechanism returns."""

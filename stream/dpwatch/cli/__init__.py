"""The commands. Their names, flags, exit codes and JSON are public."""

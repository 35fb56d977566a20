"""How an audit's calls are made: here or on workers, within its limits, and with a file to resume from."""

"""From a TOML file to rules and probes."""

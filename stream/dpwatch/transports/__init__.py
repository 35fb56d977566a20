"""How batches reach monitors: from files, from probes in this process, or from Kafka."""

"""What bounds the work and the state that a config or a message can cause. Listed in docs/limits.md."""

YEAR = 365 * 24 * 3600
MAX_MESSAGE_BYTES = 16 * 1024 * 1024
MAX_SAMPLES = 100_000
MAX_EVENTS = 256
MAX_PAIRS = 64
MAX_VERSIONS = 8
MAX_PRODUCERS = 1024
MAX_SEQ_RANGES = 32
MAX_EPSILON = 100
MAX_CLAIM_POINTS = 1024
MAX_LABEL_CHARS = 120
MAX_PARTS = 100

"""Python runs this at the start of every process that a test starts."""

import seeded_entropy

seeded_entropy.install()

"""The paper's statistics and thresholds, and the verdict of each detector."""

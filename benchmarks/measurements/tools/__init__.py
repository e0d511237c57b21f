"""What the measurements share: options, clocks, counters and the peers' cache."""

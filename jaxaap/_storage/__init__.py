"""The stored forms of the mixer's states."""

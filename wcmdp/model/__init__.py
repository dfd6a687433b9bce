"""What the user states: checked once, then frozen into read-only arrays."""

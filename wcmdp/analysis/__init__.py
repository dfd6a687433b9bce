"""What can be said about a model: mixing, stability, bounds, exact values, comparisons."""

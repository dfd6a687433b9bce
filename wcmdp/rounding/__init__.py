"""From fractions of arms to whole arms, within every limit."""

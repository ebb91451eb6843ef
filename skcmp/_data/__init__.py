"""From what the caller hands over to clean columns and design matrices."""

"""What the user hears: findings about a fit, and its progress."""

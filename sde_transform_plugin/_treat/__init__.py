"""What is done about a jump, and how that is chosen."""

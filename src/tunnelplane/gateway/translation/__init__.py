"""What passes between two sessions, and how it is adapted for base peers."""

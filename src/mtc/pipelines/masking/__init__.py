"""What the methods may see."""

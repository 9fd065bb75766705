"""What Windows offers only through its C interface."""

"""What a process is made of: its parameters, B and D, and how they are checked."""

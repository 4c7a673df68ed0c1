"""The general Ornstein-Uhlenbeck process. Its class, `OUProcess`, is in core.py."""
